// The issuer's keys: each in KMS, known to D1, and in the settings of whoever uses it.
import type { Kms, KmsKey } from "./aws/kms.js";
import type { LambdaFunction } from "./aws/lambda.js";
import { D1Cards } from "./d1/cards.js";

const MAX_SIGNING_KEYS = 5;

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
    terms: { ...agreed, publicKeys: new Map([[key.keyId, key.publicKey]]) },
    options: { ...agreed, signingKey },
    variables,
  };
}

/** Gives the broker the keys with some ids. As in CloudFormation, an id that has left the list comes back as a new key. */
export function keyDeployer(kms: Kms, broker: LambdaFunction, initial: KmsKey) {
  let keys = new Map([["Initial", initial]]);
  return async (ids: readonly string[]): Promise<string[]> => {
    const hasDuplicate = new Set(ids).size < ids.length;
    const areWellFormed = ids.every((id) => /^[A-Za-z0-9]{1,64}$/.test(id));
    if (ids.length > MAX_SIGNING_KEYS || hasDuplicate || !areWellFormed) {
      throw new Error("It takes one to five different ids, of letters and digits.");
    }
    keys = new Map(ids.map((id) => [id, keys.get(id) ?? kms.createKey()]));
    const listed = [...keys.values()].map(({ keyId: kid, keyArn }) => ({ kid, keyArn }));
    const { configuration } = broker;
    broker.configuration = {
      ...configuration,
      variables: { ...configuration.variables, D1_SIGNING_KEYS: JSON.stringify(listed) },
    };
    await broker.recycle();
    return listed.map(({ kid }) => kid);
  };
}
