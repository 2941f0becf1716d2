import { AnyPrincipal, Effect, type IRole, PolicyStatement } from "aws-cdk-lib/aws-iam";

/** For a resource's own policy: keeps out everyone but the role, however wide their IAM rights. */
export function denyOthers(role: IRole, actions: string[]): PolicyStatement {
  return new PolicyStatement({
    effect: Effect.DENY,
    principals: [new AnyPrincipal()],
    actions,
    // A resource's policy cannot name the resource's own ARN without a circular reference.
    resources: ["*"],
    conditions: { ArnNotEquals: { "aws:PrincipalArn": role.roleArn } },
  });
}
