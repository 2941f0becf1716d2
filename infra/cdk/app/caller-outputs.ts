import { CfnOutput, type Stack } from "aws-cdk-lib";
import {
  AccountRootPrincipal,
  ArnPrincipal,
  type IGrantable,
  PolicyDocument,
  type PolicyStatement,
} from "aws-cdk-lib/aws-iam";
import { DependencyGroup } from "constructs";

/** A role that CDK does not define. Its grants are collected in a policy document, for an output. */
class ExternalRole extends ArnPrincipal {
  readonly #document: PolicyDocument;

  constructor(arn: string, document: PolicyDocument) {
    super(arn);
    this.#document = document;
  }

  override addToPrincipalPolicy(statement: PolicyStatement) {
    this.#document.addStatements(statement);
    return { statementAdded: true, policyDependable: new DependencyGroup() };
  }
}

export interface CallerOutputs {
  readonly variables: Readonly<Record<string, string>>;
  readonly grant?: (role: IGrantable) => unknown;
  /** The callers' roles, if a key's policy must name them. */
  readonly roleArns?: readonly string[];
}

/** Adds the outputs `<name>Variables` and `<name>Policy`, as JSON, for callers that CDK does not define. */
export function addCallerOutputs(stack: Stack, name: string, { variables, grant, roleArns }: CallerOutputs): void {
  new CfnOutput(stack, `${name}Variables`, {
    value: stack.toJsonString(variables),
    description: "For a caller's environment",
  });
  if (!grant) return;
  const document = new PolicyDocument();
  for (const arn of roleArns ?? [new AccountRootPrincipal().arn]) grant(new ExternalRole(arn, document));
  new CfnOutput(stack, `${name}Policy`, { value: stack.toJsonString(document), description: "For a caller's role" });
}
