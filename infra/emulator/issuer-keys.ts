// The issuer's keys beside the broker's: each in KMS, known to D1, and as a caller's options and variables.
import type { Kms } from "./aws/kms.js";
import { D1Cards } from "./d1/cards.js";

export function createCardKeys(kms: Kms) {
  const key = kms.createKey("ECC_NIST_P256", "KEY_AGREEMENT");
  const cards = new D1Cards({ kid: key.keyId, publicKey: key.publicKey });
  const options = {
    encryptionKey: { kid: cards.kid, publicKey: cards.publicKeyPem },
    decryptionKeys: [{ kid: key.keyId, keyArn: key.keyArn }],
  };
  const variables = {
    D1_ENCRYPTION_KEY: JSON.stringify(options.encryptionKey),
    D1_DECRYPTION_KEYS: JSON.stringify(options.decryptionKeys),
  };
  return { key, cards, options, variables };
}

/** The audience's host and the scopes are made up: Thales gives them at onboarding. */
export function createLoginKey(kms: Kms, issuerId: string) {
  const key = kms.createKey();
  const agreed = {
    issuerId,
    audience: `https://client-api.d1.invalid/oidc/${issuerId}`,
    scope: "emulated:display emulated:pay",
  };
  const signingKey = { kid: key.keyId, keyArn: key.keyArn };
  const variables = {
    D1_LOGIN_ISSUER_ID: issuerId,
    D1_LOGIN_AUDIENCE: agreed.audience,
    D1_LOGIN_SCOPE: agreed.scope,
    D1_LOGIN_KEYS: JSON.stringify([signingKey]),
  };
  return {
    key,
    terms: { ...agreed, kid: key.keyId, publicKey: key.publicKey },
    options: { ...agreed, signingKey },
    variables,
  };
}
