import { Annotations, RemovalPolicy, Stack } from "aws-cdk-lib";
import {
  AccountRootPrincipal,
  ArnPrincipal,
  type IRole,
  PolicyDocument,
  PolicyStatement,
  type PolicyStatementProps,
} from "aws-cdk-lib/aws-iam";
import { CfnKey, type IKey, Key, KeySpec, KeyUsage } from "aws-cdk-lib/aws-kms";
import type { Construct } from "constructs";
import { invalidSetting } from "../../lambda/core/settings.js";
import { denyOthers } from "./deny-others.js";
import type { SigningKeyProps } from "./props.js";

/** A key that the broker signs with. */
export interface SigningKey {
  readonly id: string;
  readonly kid: string;
  readonly key: IKey;
}

/** What the account may delegate to its administrators. It leaves out signing, grants and replication. */
const ADMINISTRATION = [
  "kms:CancelKeyDeletion",
  "kms:CreateAlias",
  "kms:DeleteAlias",
  "kms:DescribeKey",
  "kms:DisableKey",
  "kms:EnableKey",
  "kms:GetKeyPolicy",
  "kms:GetKeyRotationStatus",
  "kms:GetPublicKey",
  "kms:ListGrants",
  "kms:ListKeyPolicies",
  "kms:ListResourceTags",
  "kms:PutKeyPolicy",
  "kms:RevokeGrant",
  "kms:ScheduleKeyDeletion",
  "kms:TagResource",
  "kms:UntagResource",
  "kms:UpdateAlias",
  "kms:UpdateKeyDescription",
];

const SIGN: PolicyStatementProps = {
  actions: ["kms:Sign"],
  conditions: { StringEquals: { "kms:SigningAlgorithm": "ECDSA_SHA_256", "kms:MessageType": "DIGEST" } },
};

// Its own statement, because the conditions above exist only for Sign and Verify.
const READ_PUBLIC_KEY: PolicyStatementProps = { actions: ["kms:GetPublicKey"] };

const claimedKeys = new WeakSet<IKey>();

function createKey(scope: Construct, id: string): IKey {
  const administration = { actions: ADMINISTRATION, principals: [new AccountRootPrincipal()], resources: ["*"] };
  // The construct id decides the logical ID. Changing it would replace the key, and Thales would need the new one.
  return new Key(scope, `SigningKey${id}`, {
    description: `Signs Thales D1 assertions (${scope.node.path}, ${id})`,
    keySpec: KeySpec.ECC_NIST_P256,
    keyUsage: KeyUsage.SIGN_VERIFY,
    removalPolicy: RemovalPolicy.RETAIN,
    policy: new PolicyDocument({ statements: [new PolicyStatement(administration)] }),
  });
}

function reserveForRole(key: IKey, id: string, role: IRole): void {
  if (claimedKeys.has(key)) {
    throw invalidSetting(
      `The key "${id}" is in use already.`,
      "Give each broker its own keys: only one role may sign with a key.",
    );
  }
  claimedKeys.add(key);
  const inKeyPolicy = { principals: [new ArnPrincipal(role.roleArn)], resources: ["*"] };
  key.addToResourcePolicy(new PolicyStatement({ ...SIGN, ...inKeyPolicy }));
  key.addToResourcePolicy(denyOthers(role, ["kms:Sign"]));
}

/** Makes or takes a key, and lets the role, and where the key's policy is in reach only the role, sign with it. */
export function addSigningKey(scope: Construct, { id, kid, key: existing }: SigningKeyProps, role: IRole): SigningKey {
  const key = existing ?? createKey(scope, id);
  for (const statement of [SIGN, READ_PUBLIC_KEY]) {
    role.addToPrincipalPolicy(new PolicyStatement({ ...statement, resources: [key.keyArn] }));
  }
  // Naming the role in another stack's key policy would make the two stacks depend on each other.
  if (CfnKey.isCfnKey(key.node.defaultChild) && Stack.of(key) === Stack.of(scope)) reserveForRole(key, id, role);
  else {
    Annotations.of(scope).addWarningV2(
      "d1-token-broker:keyPolicyOutOfReach",
      `The policy of the key "${id}" is not in this stack. Deny kms:Sign there to every principal but the broker's role.`,
    );
  }
  return { id, kid: kid ?? key.keyId, key };
}
