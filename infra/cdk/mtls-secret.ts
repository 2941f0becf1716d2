import { RemovalPolicy, Stack, Validations } from "aws-cdk-lib";
import { Grant, type IGrantable } from "aws-cdk-lib/aws-iam";
import { CfnSecret, type ISecret, Secret } from "aws-cdk-lib/aws-secretsmanager";
import type { Construct } from "constructs";

/** The L2 `Secret` always writes a value. With none in the template, no deploy can overwrite what was imported. */
export function createEmptySecret(scope: Construct): ISecret {
  // The construct id decides the logical ID. Changing it would leave the imported certificate behind.
  const resource = new CfnSecret(scope, "MtlsSecret", {
    description: `mTLS identity for Thales D1 (${scope.node.path})`,
  });
  resource.applyRemovalPolicy(RemovalPolicy.RETAIN);
  Validations.of(resource).acknowledge({
    id: "AwsSolutions-SMG4",
    reason:
      "Each certificate is a CSR that Thales must sign, so it cannot rotate by itself. An alarm fires 30 days before expiry.",
  });
  return Secret.fromSecretCompleteArn(scope, "MtlsSecretReference", resource.ref);
}

/** A partial ARN breaks on names that end in a hyphen and six characters, so without a full one the name is used. */
export function secretIdOf(secret: ISecret): string {
  return secret.secretFullArn ?? secret.secretName;
}

/** Changes the grantee's policy alone, so that the grantee may be in another stack. */
export function grantSecretRead(secret: ISecret, grantee: IGrantable): void {
  const resourceArns = [secret.secretFullArn ?? `${secret.secretArn}-??????`];
  Grant.addToPrincipal({ grantee, actions: ["secretsmanager:GetSecretValue"], resourceArns });
  if (!secret.encryptionKey) return;
  Grant.addToPrincipal({
    grantee,
    actions: ["kms:Decrypt"],
    resourceArns: [secret.encryptionKey.keyArn],
    conditions: { StringEquals: { "kms:ViaService": `secretsmanager.${Stack.of(secret).region}.amazonaws.com` } },
  });
}
