import { Stack } from "aws-cdk-lib";
import { ArnPrincipal, type IRole, PolicyStatement, type PolicyStatementProps } from "aws-cdk-lib/aws-iam";
import { type IKey, KeyUsage } from "aws-cdk-lib/aws-kms";
import type { Construct } from "constructs";
import { invalidSetting } from "../../../lambda/core/settings.js";
import { denyOthers } from "../shared/deny-others.js";
import { warn } from "../shared/environment.js";
import { createP256Key, isOwnedKey } from "../shared/kms-key.js";
import type { SigningKeyProps } from "./props.js";

/** A key that the broker signs with. */
export interface SigningKey {
  readonly id: string;
  readonly kid: string;
  readonly key: IKey;
}

const SIGN: PolicyStatementProps = {
  actions: ["kms:Sign"],
  conditions: { StringEquals: { "kms:SigningAlgorithm": "ECDSA_SHA_256", "kms:MessageType": "DIGEST" } },
};

// Its own statement, because the conditions above exist only for Sign and Verify.
const READ_PUBLIC_KEY: PolicyStatementProps = { actions: ["kms:GetPublicKey"] };

const claimedKeys = new WeakSet<IKey>();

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
  const description = `Signs Thales D1 assertions (${scope.node.path}, ${id})`;
  const key = existing ?? createP256Key(scope, `SigningKey${id}`, { description, keyUsage: KeyUsage.SIGN_VERIFY });
  for (const statement of [SIGN, READ_PUBLIC_KEY]) {
    role.addToPrincipalPolicy(new PolicyStatement({ ...statement, resources: [key.keyArn] }));
  }
  // Naming the role in another stack's key policy would make the two stacks depend on each other.
  if (isOwnedKey(key) && Stack.of(key) === Stack.of(scope)) reserveForRole(key, id, role);
  else {
    warn(
      scope,
      "keyPolicyOutOfReach",
      `The policy of the key "${id}" is not in this stack. Deny kms:Sign there to every principal but the broker's role, and allow that role if it is another account's.`,
    );
  }
  return { id, kid: kid ?? key.keyId, key };
}
