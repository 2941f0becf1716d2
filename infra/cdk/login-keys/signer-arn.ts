import { Stack } from "aws-cdk-lib";
import { AccountPrincipal, ArnPrincipal, CfnRole, type IGrantable } from "aws-cdk-lib/aws-iam";
import { Construct } from "constructs";

/** Whether a value refers to nothing but the partition and the account, which every stack knows. */
function isSelfContained(stack: Stack, value: string): boolean {
  return !/"(?:Ref":"(?!AWS::(?:Partition|AccountId)")|Fn::(?!Join"))/.test(JSON.stringify(stack.resolve(value)));
}

/** A role's name is unique in its account, and its real ARN may have a path that an import by name does not know. */
function withAnyPath(arn: string): string[] {
  const [, start, name] = /^(.*:role\/)([^/]+)$/.exec(arn) ?? [];
  return start ? [arn, `${start}*/${name}`] : [arn];
}

/**
 * Patterns for a grantee's ARN, as a key's policy in `stack` can hold them. There are none if naming it would make two
 * stacks depend on each other.
 */
export function signerArns({ grantPrincipal: principal }: IGrantable, stack: Stack): string[] {
  if (principal instanceof AccountPrincipal) return [];
  const own = Construct.isConstruct(principal) ? Stack.of(principal) : stack;
  const resource = Construct.isConstruct(principal) ? principal.node.defaultChild : undefined;
  const name: unknown = CfnRole.isCfnRole(resource) && own.resolve(resource.roleName);
  if (typeof name === "string") {
    return withAnyPath(stack.formatArn({ service: "iam", region: "", account: own.account, resource: `role/${name}` }));
  }
  const arn = principal instanceof ArnPrincipal ? principal.arn : "roleArn" in principal && String(principal.roleArn);
  if (!arn || (own !== stack && (resource || !isSelfContained(own, arn)))) return [];
  return withAnyPath(arn);
}
