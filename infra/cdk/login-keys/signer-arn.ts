import { Stack } from "aws-cdk-lib";
import { AccountPrincipal, ArnPrincipal, type IGrantable, type IPrincipal } from "aws-cdk-lib/aws-iam";
import { Construct } from "constructs";
import { finalRoleName } from "../shared/final-props.js";

/** How a resolved value, as JSON, refers to something that only its own stack has. */
const STACK_REFERENCES = [
  // A Ref to anything but the partition and the account, which every stack knows.
  /"Ref":"(?!AWS::(?:Partition|AccountId)")/,
  // Any intrinsic function but Fn::Join, which only puts text together.
  /"Fn::(?!Join")/,
];

function isStackIndependent(stack: Stack, value: string): boolean {
  const json = JSON.stringify(stack.resolve(value));
  return !STACK_REFERENCES.some((pattern) => pattern.test(json));
}

function arnOf(principal: IPrincipal): string | undefined {
  if (principal instanceof ArnPrincipal) return principal.arn;
  return "roleArn" in principal ? String(principal.roleArn) : undefined;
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
  const arn = arnOf(principal);
  if (!arn) return [];
  const dependsOnOtherStack = own !== stack && (resource || !isStackIndependent(own, arn));
  return dependsOnOtherStack ? [] : withAnyPath(arn);
}
