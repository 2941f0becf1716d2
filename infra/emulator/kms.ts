import { createHash, generateKeyPairSync, type KeyObject, randomUUID } from "node:crypto";
import { p256 } from "@noble/curves/nist.js";
import { secp256k1 } from "@noble/curves/secp256k1.js";
import { type AwsInput, arn, optionalText, requiredText, ServiceError, unknownOperation } from "./aws-service.js";

// KMS offers ECDSA_SHA_256 on both curves, so choosing the wrong one is a mistake that signs without complaint.
const CURVES = {
  ECC_NIST_P256: { namedCurve: "P-256", curve: p256 },
  ECC_SECG_P256K1: { namedCurve: "secp256k1", curve: secp256k1 },
} as const;

export interface KmsKey {
  readonly keyId: string;
  readonly keyArn: string;
  readonly keySpec: keyof typeof CURVES;
  readonly publicKey: KeyObject;
  readonly secretKey: Uint8Array;
  state: "Enabled" | "Disabled" | "PendingDeletion";
}

/** KMS's Sign and GetPublicKey. */
export class Kms {
  signatures = 0;
  readonly #keys: KmsKey[] = [];

  createKey(keySpec: KmsKey["keySpec"] = "ECC_NIST_P256"): KmsKey {
    const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: CURVES[keySpec].namedCurve });
    const secretKey = Buffer.from(privateKey.export({ format: "jwk" }).d ?? "", "base64url");
    const keyId = randomUUID();
    const key: KmsKey = { keyId, keyArn: arn("kms", `key/${keyId}`), keySpec, publicKey, secretKey, state: "Enabled" };
    this.#keys.push(key);
    return key;
  }

  call(operation: string, input: AwsInput): object {
    if (operation === "Sign") return this.#sign(this.#enabledKey(input), input);
    if (operation !== "GetPublicKey") throw unknownOperation(operation);
    const { keyArn, keySpec, publicKey } = this.#enabledKey(input);
    return {
      KeyId: keyArn,
      KeySpec: keySpec,
      KeyUsage: "SIGN_VERIFY",
      SigningAlgorithms: ["ECDSA_SHA_256"],
      PublicKey: publicKey.export({ format: "der", type: "spki" }).toString("base64"),
    };
  }

  #enabledKey(input: AwsInput): KmsKey {
    const id = requiredText(input, "KeyId");
    const key = this.#keys.find(({ keyId, keyArn }) => id === keyId || id === keyArn);
    if (!key) throw new ServiceError("NotFoundException", `Key '${id}' does not exist`);
    if (key.state === "Disabled") throw new ServiceError("DisabledException", `${key.keyArn} is disabled.`);
    if (key.state !== "Enabled")
      throw new ServiceError("KMSInvalidStateException", `${key.keyArn} is pending deletion.`);
    return key;
  }

  #sign(key: KmsKey, input: AwsInput): object {
    const algorithm = requiredText(input, "SigningAlgorithm");
    if (algorithm !== "ECDSA_SHA_256") {
      throw new ServiceError("InvalidKeyUsageException", `${algorithm} does not go with the key spec ${key.keySpec}.`);
    }
    const message = Buffer.from(requiredText(input, "Message"), "base64");
    const type = optionalText(input, "MessageType") ?? "RAW";
    if (type === "DIGEST" ? message.length !== 32 : type !== "RAW" || message.length > 4096) {
      throw new ServiceError("ValidationException", `A message of type ${type} cannot have ${message.length} bytes.`);
    }
    const digest = type === "DIGEST" ? message : createHash("sha256").update(message).digest();
    // Like KMS's, these signatures are randomised and s is not normalised.
    const options = { prehash: false, lowS: false, extraEntropy: true, format: "der" } as const;
    const signature = CURVES[key.keySpec].curve.sign(digest, key.secretKey, options);
    this.signatures++;
    return { KeyId: key.keyArn, SigningAlgorithm: algorithm, Signature: Buffer.from(signature).toString("base64") };
  }
}
