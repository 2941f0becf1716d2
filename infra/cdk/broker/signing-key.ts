import { ArnPrincipal, type IRole, PolicyStatement } from "aws-cdk-lib/aws-iam";
import { KeyUsage } from "aws-cdk-lib/aws-kms";
import type { Construct } from "constructs";
import { denyOthers } from "../shared/deny-others.js";
import { warn } from "../shared/environment.js";
import { createP256Key } from "../shared/kms-key.js";
import { claimKey, SIGN, type SigningKey, type SigningKeyProps } from "../shared/signing-keys.js";

// Its own statement, because the conditions on signing exist only for Sign and Verify.
const READ_PUBLIC_KEY = { actions: ["kms:GetPublicKey"] };

/** Makes or takes a key, and lets the role, and where the key's policy is in reach only the role, sign with it. */
export function addSigningKey(scope: Construct, { id, kid, key: existing }: SigningKeyProps, role: IRole): SigningKey {
  const description = `Signs Thales D1 assertions (${scope.node.path}, ${id})`;
  const key = existing ?? createP256Key(scope, `SigningKey${id}`, { description, keyUsage: KeyUsage.SIGN_VERIFY });
  const added = { id, kid: kid ?? key.keyId, key };
  for (const statement of [SIGN, READ_PUBLIC_KEY]) {
    role.addToPrincipalPolicy(new PolicyStatement({ ...statement, resources: [key.keyArn] }));
  }
  if (claimKey(scope, added, "broker")) {
    key.addToResourcePolicy(
      new PolicyStatement({ ...SIGN, principals: [new ArnPrincipal(role.roleArn)], resources: ["*"] }),
    );
    key.addToResourcePolicy(denyOthers(role.roleArn, SIGN.actions));
  } else {
    warn(
      scope,
      "keyPolicyOutOfReach",
      `The policy of the key "${id}" is not in this stack. Deny kms:Sign there to every principal but the broker's role, and allow that role if it is another account's.`,
    );
  }
  return added;
}
