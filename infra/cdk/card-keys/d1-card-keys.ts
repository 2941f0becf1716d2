import { Stack } from "aws-cdk-lib";
import { Grant } from "aws-cdk-lib/aws-iam";
import { type IKey, KeyUsage } from "aws-cdk-lib/aws-kms";
import type { Function as LambdaFunction } from "aws-cdk-lib/aws-lambda";
import { Construct } from "constructs";
import { cardVariableNames, invalidSetting } from "../../../lambda/core/settings.js";
import { brokerRoles, claimVariable } from "../shared/connections.js";
import { differs, warn } from "../shared/environment.js";
import { addKeyOutputs, checkKeyList, createP256Key, isOwnedKey, keysSetting } from "../shared/kms-key.js";
import { type EncryptionKeyProps, readThalesKey } from "./thales-key.js";

/** One key that Thales may encrypt to. */
export interface DecryptionKeyProps {
  /** Names the key in the template, in letters and digits. Keep it for good: another id is another key. */
  readonly id: string;
  /**
   * The `kid` that Thales knows the key by.
   * @default the KMS key's own id
   */
  readonly kid?: string;
  /**
   * An existing ECC_NIST_P256 key for KEY_AGREEMENT. Not an alias.
   * @default a new key, retained when it leaves the stack
   */
  readonly key?: IKey;
  /**
   * Makes the new key one that can be replicated to other regions. It cannot be changed later.
   * @default the construct's `multiRegion`
   */
  readonly multiRegion?: boolean;
}

/** Properties of `D1CardKeys`. */
export interface D1CardKeysProps {
  /**
   * Thales's public key.
   * @default callers cannot encrypt
   */
  readonly encryptionKey?: EncryptionKeyProps;
  /**
   * Up to five keys, all live at once. With none, callers cannot decrypt.
   * @default [{ id: "Initial" }]
   */
  readonly decryptionKeys?: readonly DecryptionKeyProps[];
  /**
   * Makes new keys multi-Region. Choose before the first deploy: a key cannot be converted.
   * @default false
   */
  readonly multiRegion?: boolean;
}

/** Options of `D1CardKeys.connect`. */
export interface CardConnectOptions {
  /**
   * Lets the function open card data, with `kms:DeriveSharedSecret` on the decryption keys.
   * @default false
   */
  readonly decrypt?: boolean;
  /**
   * Tells sets of keys apart on one function. Pass the same name to `new D1CardCipher({ name })`.
   * @default the function's unnamed set
   */
  readonly name?: string;
}

/** A key that card data is opened with. */
export interface DecryptionKey {
  readonly id: string;
  readonly kid: string;
  readonly key: IKey;
}

const DERIVE = "kms:DeriveSharedSecret";

/** The keys for D1's encrypted card fields. It needs no broker. */
export class D1CardKeys extends Construct {
  readonly decryptionKeys: readonly DecryptionKey[];
  readonly #encryptionKey?: { readonly kid: string; readonly publicKey: string };

  constructor(scope: Construct, id: string, props: D1CardKeysProps = {}) {
    super(scope, id);
    const { encryptionKey, decryptionKeys = [{ id: "Initial" }] } = props;
    if (decryptionKeys.length) checkKeyList(this, "decryptionKeys", decryptionKeys, KeyUsage.KEY_AGREEMENT);
    else if (!encryptionKey)
      throw invalidSetting("There is no key at all.", "Set encryptionKey, decryptionKeys or both.");
    this.#encryptionKey = encryptionKey && readThalesKey(encryptionKey);
    this.decryptionKeys = decryptionKeys.map((entry) => {
      if (entry.key && entry.multiRegion !== undefined) {
        throw invalidSetting(
          `The key "${entry.id}" exists, so multiRegion cannot be chosen for it.`,
          "Remove multiRegion.",
        );
      }
      const key = entry.key ?? this.#createKey(entry.id, entry.multiRegion ?? props.multiRegion);
      return { id: entry.id, kid: entry.kid ?? key.keyId, key };
    });
    addKeyOutputs(this, this.decryptionKeys);
  }

  /** Lets a function use `D1CardCipher`. Without `decrypt` it is granted nothing: encrypting needs no AWS call. */
  connect(caller: LambdaFunction, { decrypt = false, name }: CardConnectOptions = {}): void {
    if (caller.role && brokerRoles.has(caller.role)) {
      throw invalidSetting(
        `${caller.node.path} runs with a broker's role.`,
        "Connect the caller: card data never passes through the broker.",
      );
    }
    if (decrypt ? !this.decryptionKeys.length : !this.#encryptionKey) {
      const missing = decrypt ? "decryptionKeys" : "encryptionKey";
      const fix = `Set ${missing}, or connect with decrypt: ${!decrypt}.`;
      throw invalidSetting(`${this.node.path} has no ${missing} for ${caller.node.path}.`, fix);
    }
    const names = cardVariableNames(name);
    // The halves of one function may come from two constructs, each of which has only one.
    if (this.#encryptionKey) {
      claimVariable(caller, names.encryptionKey, this, "D1CardCipher");
      caller.addEnvironment(names.encryptionKey, Stack.of(caller).toJsonString(this.#encryptionKey));
    }
    if (!decrypt) return;
    claimVariable(caller, names.decryptionKeys, this, "D1CardCipher");
    for (const entry of this.decryptionKeys) this.#checkReach(entry, caller);
    const resourceArns = this.decryptionKeys.map(({ key }) => key.keyArn);
    Grant.addToPrincipal({ grantee: caller, actions: [DERIVE], resourceArns });
    caller.addEnvironment(names.decryptionKeys, keysSetting(caller, this.decryptionKeys));
  }

  /** The key's policy leaves the choice of roles to IAM: naming another stack's role there would make a cycle. */
  #createKey(id: string, multiRegion: boolean | undefined): IKey {
    return createP256Key(this, `DecryptionKey${id}`, {
      description: `Opens card data from Thales D1 (${this.node.path}, ${id})`,
      keyUsage: KeyUsage.KEY_AGREEMENT,
      multiRegion: multiRegion || undefined,
      delegated: multiRegion ? [DERIVE, "kms:ReplicateKey", "kms:UpdatePrimaryRegion"] : [DERIVE],
    });
  }

  #checkReach({ id, key }: DecryptionKey, caller: LambdaFunction): void {
    const { account, region } = Stack.of(caller);
    const foreign = differs(key.env.account, account);
    if (differs(key.env.region, region) || (foreign && isOwnedKey(key))) {
      const fix = "Give the caller's stack a D1CardKeys of its own, with this key or its replica as Key.fromKeyArn().";
      throw invalidSetting(`${caller.node.path} is in another account or region than the key "${id}".`, fix);
    }
    if (foreign)
      warn(
        caller,
        "decryptionKeyInAnotherAccount",
        `The policy of the key "${id}" must allow the account ${account} ${DERIVE}.`,
      );
  }
}
