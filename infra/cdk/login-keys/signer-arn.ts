import { Stack } from "aws-cdk-lib";
import { ArnPrincipal, CfnRole, type IGrantable } from "aws-cdk-lib/aws-iam";
import { Construct } from "constructs";

/** Whether a value refers to nothing but the partition and the account, which every stack knows. */
function isSelfContained(stack: Stack, value: string): boolean {
  return !/"(?:Ref":"(?!AWS::(?:Partition|AccountId)")|Fn::(?!Join"))/.test(JSON.stringify(stack.resolve(value)));
}

/** A grantee's ARN as a key's policy in `stack` can name it, or nothing if that would make two stacks depend on each other. */
export function signerArn({ grantPrincipal: principal }: IGrantable, stack: Stack): string | undefined {
  const arn =
    principal instanceof ArnPrincipal ? principal.arn : "roleArn" in principal ? String(principal.roleArn) : undefined;
  if (!Construct.isConstruct(principal)) return arn && isSelfContained(stack, arn) ? arn : undefined;
  const own = Stack.of(principal);
  const resource = principal.node.defaultChild;
  if (own === stack) return arn;
  if (!CfnRole.isCfnRole(resource)) return arn && isSelfContained(own, arn) ? arn : undefined;

  const [name, path = "/"]: unknown[] = [own.resolve(resource.roleName), own.resolve(resource.path)];
  if (typeof name !== "string" || typeof path !== "string") return undefined;
  return stack.formatArn({ service: "iam", region: "", account: own.account, resource: `role${path}${name}` });
}
