import { CfnOutput, RemovalPolicy, Stack, Token } from "aws-cdk-lib";
import { AccountRootPrincipal, PolicyDocument, PolicyStatement } from "aws-cdk-lib/aws-iam";
import { CfnKey, type IKey, Key, KeySpec, type KeyUsage } from "aws-cdk-lib/aws-kms";
import type { Construct } from "constructs";
import { checkKeyArn, checkKids, checkLabel, invalidSetting } from "../../../lambda/core/settings.js";
import { checkKnown, differs, isKnownLater, warn } from "./environment.js";

/** An entry of `signingKeys` or `decryptionKeys`. */
interface KeyEntry {
  readonly id: string;
  readonly kid?: string;
  readonly key?: IKey;
}

/** What the account may delegate to its administrators. It leaves out using the key, grants and replication. */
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

/** What every `Key.fromLookup` gives on the first pass. */
export const LOOKUP_PLACEHOLDER = "1234abcd-12ab-34cd-56ef-1234567890ab";

export interface NewKey {
  readonly description: string;
  readonly keyUsage: KeyUsage;
  readonly multiRegion?: boolean;
  /** What the account may delegate besides administration. */
  readonly delegated?: readonly string[];
}

/** The construct id decides the logical ID. Changing it would replace the key, and Thales would need the new one. */
export function createP256Key(scope: Construct, id: string, { delegated = [], ...props }: NewKey): IKey {
  const actions = [...ADMINISTRATION, ...delegated];
  return new Key(scope, id, {
    ...props,
    keySpec: KeySpec.ECC_NIST_P256,
    // Kept for good, unless the deploy that made it rolls back: Thales cannot know of it by then.
    removalPolicy: RemovalPolicy.RETAIN_ON_UPDATE_OR_DELETE,
    policy: new PolicyDocument({
      statements: [new PolicyStatement({ actions, principals: [new AccountRootPrincipal()], resources: ["*"] })],
    }),
  });
}

/** Whether a key is defined in this app, so that its policy is in reach. */
export function isOwnedKey(key: IKey): boolean {
  return CfnKey.isCfnKey(key.node.defaultChild);
}

/** The name of an alias that was passed for a key. */
export function aliasNameOf(key: IKey): string | undefined {
  return "aliasName" in key ? String(key.aliasName) : /:(alias\/.+)$/.exec(key.keyArn)?.[1];
}

/** The key behind an alias of this app's, or else what was given. */
export function behindAlias(key: IKey): IKey {
  return "aliasName" in key && key.node.defaultChild && "aliasTargetKey" in key ? (key.aliasTargetKey as IKey) : key;
}

function checkExistingKey(scope: Construct, name: string, key: IKey, usage: KeyUsage): void {
  if ("aliasName" in key) {
    throw invalidSetting(`${name} is an alias.`, "Pass the key itself: a moved alias would part the key from its kid.");
  }
  checkKnown(name, key.keyArn.replace(/^arn:\$\{[^}]+\}/, "arn:aws"), checkKeyArn);
  const resource = key.node.defaultChild;
  if (CfnKey.isCfnKey(resource)) {
    const { keySpec = "SYMMETRIC_DEFAULT", keyUsage = "ENCRYPT_DECRYPT" } = resource;
    if (differs(keySpec, KeySpec.ECC_NIST_P256) || differs(keyUsage, usage)) {
      throw invalidSetting(
        `${name} is a ${keySpec} key for ${keyUsage}.`,
        `Use KeySpec.ECC_NIST_P256 with KeyUsage.${usage}.`,
      );
    }
  }
  const { account, region } = Stack.of(scope);
  if (differs(key.env.region, region)) {
    throw invalidSetting(`${name} is in ${key.env.region}.`, `Use a key in this stack's region, ${region}.`);
  }
  if (isOwnedKey(key) && differs(key.env.account, account)) {
    const fix = "Deploy it first, and pass Key.fromKeyArn(): its ARN is not known at synthesis.";
    throw invalidSetting(`${name} is defined in a stack of the account ${key.env.account}.`, fix);
  }
}

/** Refuses a list of keys that could not work. */
export function checkKeyList(scope: Construct, list: string, keys: readonly KeyEntry[], usage: KeyUsage): void {
  for (const [index, { id, kid, key }] of keys.entries()) {
    const name = `${list}[${index}]`;
    if (typeof id !== "string" || Token.isUnresolved(id) || !/^[A-Za-z0-9]{1,64}$/.test(id)) {
      throw invalidSetting(`${name}.id cannot be ${JSON.stringify(id)}.`, 'Use letters and digits, such as "Initial".');
    }
    if (keys.findIndex((other) => other.id === id) !== index) {
      throw invalidSetting(`${list} has the id "${id}" twice.`, "Give each key its own id.");
    }
    checkKnown(`${name}.kid`, kid, checkLabel);
    if (key) checkExistingKey(scope, `${name}.key`, key, usage);
  }
  const kids = keys.map(({ id, kid, key }) => {
    const known = kid ?? key?.keyId;
    const isPending = known === LOOKUP_PLACEHOLDER || (isKnownLater(known) && !Token.isUnresolved(known));
    return known === undefined || isPending ? `key ${id}` : known;
  });
  checkKids(list, kids);
}

/** Refuses a caller that could not use a key of the construct `kind`, and warns where the key's policy must admit it. */
export function checkReach({ id, key }: Required<KeyEntry>, caller: Construct, action: string, kind: string): void {
  const { account, region } = Stack.of(caller);
  const foreign = differs(key.env.account, account);
  if (differs(key.env.region, region) || (foreign && isOwnedKey(key))) {
    const fix = `Give the caller's stack a ${kind} of its own, with this key or its replica as Key.fromKeyArn().`;
    throw invalidSetting(`${caller.node.path} is in another account or region than the key "${id}".`, fix);
  }
  const warning = kind === "D1CardKeys" ? "decryptionKeyInAnotherAccount" : "keyInAnotherAccount";
  if (foreign) warn(caller, warning, `The policy of the key "${id}" must allow the account ${account} ${action}.`);
}

/** The value of `D1_SIGNING_KEYS` or `D1_DECRYPTION_KEYS`, for a function in `scope`. */
export function keysSetting(scope: Construct, keys: readonly Required<KeyEntry>[]): string {
  return Stack.of(scope).toJsonString(keys.map(({ kid, key }) => ({ kid, keyArn: key.keyArn })));
}

export function addKeyOutputs(scope: Construct, keys: readonly Required<KeyEntry>[]): void {
  for (const { id, kid, key } of keys) {
    new CfnOutput(scope, `KeyArn${id}`, { value: key.keyArn });
    new CfnOutput(scope, `Kid${id}`, { value: kid, description: "For Thales, with the public key" });
  }
}
