import { RemovalPolicy, Stack, Validations } from "aws-cdk-lib";
import type { AddToResourcePolicyResult, PolicyStatement } from "aws-cdk-lib/aws-iam";
import type { IKey } from "aws-cdk-lib/aws-kms";
import { CfnSecret, type ISecret, ResourcePolicy, Secret } from "aws-cdk-lib/aws-secretsmanager";
import type { Construct } from "constructs";

/** The L2 `Secret` always writes a value. With none in the template, no deploy can overwrite what was imported. */
export function createEmptySecret(scope: Construct, encryptionKey?: IKey): ISecret {
  // The construct id decides the logical ID. Changing it would replace the secret with an empty one.
  const resource = new CfnSecret(scope, "MtlsSecret", {
    description: `mTLS identity for Thales D1 (${scope.node.path})`,
    kmsKeyId: encryptionKey?.keyArn,
  });
  resource.applyRemovalPolicy(RemovalPolicy.RETAIN_ON_UPDATE_OR_DELETE);
  Validations.of(resource).acknowledge({
    id: "AwsSolutions-SMG4",
    reason:
      "Each certificate is a CSR that Thales must sign, so it cannot rotate by itself. An alarm fires 30 days before expiry.",
  });

  const secret = Secret.fromSecretAttributes(scope, "MtlsSecretReference", {
    secretCompleteArn: resource.ref,
    encryptionKey,
  });
  let policy: ResourcePolicy | undefined;
  function addToResourcePolicy(statement: PolicyStatement): AddToResourcePolicyResult {
    policy ??= new ResourcePolicy(scope, "MtlsSecretPolicy", { secret });
    policy.document.addStatements(statement);
    return { statementAdded: true, policyDependable: policy };
  }
  // An imported secret ignores policy statements and has no known account, so both are overridden. With no account,
  // `grantRead` would treat every grantee as cross-account and name it in the policy: a circular dependency.
  const { account, region } = Stack.of(scope);
  return Object.defineProperties(secret, {
    env: { value: { account, region } },
    addToResourcePolicy: { value: addToResourcePolicy },
  });
}
