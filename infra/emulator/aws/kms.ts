import { createECDH, createHash, createPublicKey, generateKeyPairSync, type KeyObject, randomUUID } from "node:crypto";
import { p256 } from "@noble/curves/nist.js";
import { secp256k1 } from "@noble/curves/secp256k1.js";
import { type AwsInput, arn, optionalText, requiredText, ServiceError, unknownOperation } from "./service.js";

// KMS offers ECDSA_SHA_256 on both curves, so choosing the wrong one is a mistake that signs without complaint.
const CURVES = {
  ECC_NIST_P256: { namedCurve: "P-256", curve: p256 },
  ECC_SECG_P256K1: { namedCurve: "secp256k1", curve: secp256k1 },
} as const;

export interface KmsKey {
  readonly keyId: string;
  readonly keyArn: string;
  readonly keySpec: keyof typeof CURVES;
  readonly keyUsage: "SIGN_VERIFY" | "KEY_AGREEMENT";
  readonly publicKey: KeyObject;
  readonly secretKey: Uint8Array;
  state: "Enabled" | "Disabled" | "PendingDeletion";
}

/** SEC 1 section 2.3.3: the first byte of an uncompressed point. */
const UNCOMPRESSED_POINT = 0x04;

const DIGEST_BYTES = 32;
const MAX_RAW_MESSAGE_BYTES = 4096;

function isValidMessage(type: string, message: Buffer): boolean {
  if (type === "DIGEST") return message.length === DIGEST_BYTES;
  return type === "RAW" && message.length <= MAX_RAW_MESSAGE_BYTES;
}

function readPoint(spki: Buffer, own: KmsKey): Buffer {
  try {
    const publicKey = createPublicKey({ key: spki, format: "der", type: "spki" });
    const { crv, x = "", y = "" } = publicKey.export({ format: "jwk" });
    if (crv !== CURVES[own.keySpec].namedCurve) throw new TypeError("Another curve");
    return Buffer.concat([Buffer.of(UNCOMPRESSED_POINT), Buffer.from(x, "base64url"), Buffer.from(y, "base64url")]);
  } catch {
    throw new ServiceError("ValidationException", "PublicKey must be a DER SubjectPublicKeyInfo on the key's curve.");
  }
}

/** Called once a request is known to be valid. */
function stopIfDryRun(input: AwsInput): void {
  if (input.DryRun !== true) return;
  throw new ServiceError("DryRunOperationException", "The request would have succeeded, but DryRun is set.", 412);
}

/** KMS's Sign, DeriveSharedSecret and GetPublicKey. */
export class Kms {
  signatures = 0;
  derivations = 0;
  readonly #keys: KmsKey[] = [];

  createKey(keySpec: KmsKey["keySpec"] = "ECC_NIST_P256", keyUsage: KmsKey["keyUsage"] = "SIGN_VERIFY"): KmsKey {
    const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: CURVES[keySpec].namedCurve });
    const secretKey = Buffer.from(privateKey.export({ format: "jwk" }).d ?? "", "base64url");
    const keyId = randomUUID();
    const key: KmsKey = {
      keyId,
      keyArn: arn("kms", `key/${keyId}`),
      keySpec,
      keyUsage,
      publicKey,
      secretKey,
      state: "Enabled",
    };
    this.#keys.push(key);
    return key;
  }

  call(operation: string, input: AwsInput): object {
    if (operation === "Sign") return this.#sign(this.#keyFor("SIGN_VERIFY", input), input);
    if (operation === "DeriveSharedSecret") return this.#derive(this.#keyFor("KEY_AGREEMENT", input), input);
    if (operation !== "GetPublicKey") throw unknownOperation(operation);
    const { keyArn, keySpec, keyUsage, publicKey } = this.#enabledKey(input);
    return {
      KeyId: keyArn,
      KeySpec: keySpec,
      KeyUsage: keyUsage,
      ...(keyUsage === "SIGN_VERIFY" ? { SigningAlgorithms: ["ECDSA_SHA_256"] } : { KeyAgreementAlgorithms: ["ECDH"] }),
      PublicKey: publicKey.export({ format: "der", type: "spki" }).toString("base64"),
    };
  }

  #enabledKey(input: AwsInput): KmsKey {
    const id = requiredText(input, "KeyId");
    const key = this.#keys.find(({ keyId, keyArn }) => id === keyId || id === keyArn);
    if (!key) throw new ServiceError("NotFoundException", `Key '${id}' does not exist`);
    if (key.state === "Disabled") throw new ServiceError("DisabledException", `${key.keyArn} is disabled.`);
    if (key.state !== "Enabled") {
      throw new ServiceError("KMSInvalidStateException", `${key.keyArn} is pending deletion.`);
    }
    return key;
  }

  /** A key signs or agrees, never both. */
  #keyFor(usage: KmsKey["keyUsage"], input: AwsInput): KmsKey {
    const key = this.#enabledKey(input);
    if (key.keyUsage === usage) return key;
    throw new ServiceError("InvalidKeyUsageException", `${key.keyArn} key usage is ${key.keyUsage}.`);
  }

  /** Returns the raw x coordinate, with no KDF. */
  #derive(key: KmsKey, input: AwsInput): object {
    if (requiredText(input, "KeyAgreementAlgorithm") !== "ECDH") {
      throw new ServiceError("ValidationException", "KeyAgreementAlgorithm must be ECDH.");
    }
    const point = readPoint(Buffer.from(requiredText(input, "PublicKey"), "base64"), key);
    stopIfDryRun(input);
    const ecdh = createECDH(key.publicKey.asymmetricKeyDetails?.namedCurve ?? "");
    ecdh.setPrivateKey(key.secretKey);
    this.derivations++;
    const SharedSecret = ecdh.computeSecret(point).toString("base64");
    return { KeyId: key.keyArn, KeyAgreementAlgorithm: "ECDH", KeyOrigin: "AWS_KMS", SharedSecret };
  }

  #sign(key: KmsKey, input: AwsInput): object {
    const algorithm = requiredText(input, "SigningAlgorithm");
    if (algorithm !== "ECDSA_SHA_256") {
      throw new ServiceError("InvalidKeyUsageException", `${algorithm} does not go with the key spec ${key.keySpec}.`);
    }
    const message = Buffer.from(requiredText(input, "Message"), "base64");
    const type = optionalText(input, "MessageType") ?? "RAW";
    if (!isValidMessage(type, message)) {
      throw new ServiceError("ValidationException", `A message of type ${type} cannot have ${message.length} bytes.`);
    }
    stopIfDryRun(input);
    const digest = type === "DIGEST" ? message : createHash("sha256").update(message).digest();
    // Like KMS's, these signatures are randomised and s is not normalised.
    const options = { prehash: false, lowS: false, extraEntropy: true, format: "der" } as const;
    const signature = CURVES[key.keySpec].curve.sign(digest, key.secretKey, options);
    this.signatures++;
    return { KeyId: key.keyArn, SigningAlgorithm: algorithm, Signature: Buffer.from(signature).toString("base64") };
  }
}
