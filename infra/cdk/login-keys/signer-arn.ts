import { Stack } from "aws-cdk-lib";
import { AccountPrincipal, ArnPrincipal, type IGrantable } from "aws-cdk-lib/aws-iam";
import { Construct } from "constructs";
import { finalRoleName } from "../shared/final-props.js";

/** Whether a value refers to nothing but the partition and the account, which every stack knows. */
function isStackIndependent(stack: Stack, value: string): boolean {
  return !/"(?:Ref":"(?!AWS::(?:Partition|AccountId)")|Fn::(?!Join"))/.test(JSON.stringify(stack.resolve(value)));
}

/** A role imported by name may have a path. Matching any path is safe, because names are unique in an account. */
function withAnyPath(arn: string): string[] {
  const [, start, name] = /^(.*:role\/)([^/]+)$/.exec(arn) ?? [];
  return start ? [arn, `${start}*/${name}`] : [arn];
}

/**
 * ARN patterns that match a grantee, for a key policy in `stack`. The list is empty if naming the grantee would create a
 * circular dependency. An aspect may rename a role, so the result is final only at synthesis.
 */
export function signerArns({ grantPrincipal: principal }: IGrantable, stack: Stack): string[] {
  if (principal instanceof AccountPrincipal) return [];
  const own = Construct.isConstruct(principal) ? Stack.of(principal) : stack;
  const resource = Construct.isConstruct(principal) ? principal.node.defaultChild : undefined;
  const name = finalRoleName(principal);
  if (name !== undefined) {
    return withAnyPath(stack.formatArn({ service: "iam", region: "", account: own.account, resource: `role/${name}` }));
  }
  const arn = principal instanceof ArnPrincipal ? principal.arn : "roleArn" in principal && String(principal.roleArn);
  if (!arn || (own !== stack && (resource || !isStackIndependent(own, arn)))) return [];
  return withAnyPath(arn);
}
