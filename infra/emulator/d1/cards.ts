import { generateKeyPairSync, type KeyObject } from "node:crypto";
import { CompactEncrypt, compactDecrypt } from "jose";
import { json, type Outgoing } from "../shared/loopback.js";

const MAX_JWE_LENGTH = 8192;
const EXPIRY_MMYY = /^(?:0[1-9]|1[0-2])\d\d$/;
const PROFILE = { alg: "ECDH-ES", enc: "A256GCM" };

/** A well-known test number, for a card that nobody registered. */
const TEST_CARD = { pan: "4111111111111111", exp: "1230" };

/** D1's encrypted card fields. It uses jose alone, and none of the package's own cryptography. */
export class D1Cards {
  readonly kid = "emulated-thales-key";
  readonly #keys = generateKeyPairSync("ec", { namedCurve: "P-256" });
  readonly #cards = new Map<string, object>();

  /** `issuerKey` is the one that Thales was given to encrypt to. */
  constructor(public issuerKey: { readonly kid: string; readonly publicKey: KeyObject }) {}

  get publicKeyPem(): string {
    return this.#keys.publicKey.export({ format: "pem", type: "spki" }).toString();
  }

  async register(cardId: string, body: Buffer): Promise<Outgoing> {
    const refuse = (error: string) => json(400, { errorCode: "FIELD_INVALID_FORMAT", error });
    const card = await this.#decrypt(body).catch(() => undefined);
    if (!card) return refuse("encryptedData is not a JWE to D1's key");
    const isValidPan = /^\d{10,19}$/.test(String(card.pan));
    const isValidCard = isValidPan && EXPIRY_MMYY.test(String(card.exp));
    if (!isValidCard) return refuse("pan or exp is not valid");
    this.#cards.set(cardId, card);
    return { status: 204 };
  }

  async credentials(cardId: string, cvv: string): Promise<Outgoing> {
    const { kid, publicKey } = this.issuerKey;
    const plaintext = Buffer.from(JSON.stringify({ ...(this.#cards.get(cardId) ?? TEST_CARD), cvv }));
    return json(200, {
      encryptedData: await new CompactEncrypt(plaintext).setProtectedHeader({ ...PROFILE, kid }).encrypt(publicKey),
    });
  }

  async #decrypt(body: Buffer): Promise<Record<string, unknown> | undefined> {
    const { encryptedData } = JSON.parse(body.toString()) as { encryptedData: string };
    if (encryptedData.length > MAX_JWE_LENGTH) return undefined;
    const rules = { keyManagementAlgorithms: [PROFILE.alg], contentEncryptionAlgorithms: [PROFILE.enc] };
    const { plaintext, protectedHeader } = await compactDecrypt(encryptedData, this.#keys.privateKey, rules);
    return protectedHeader.kid === this.kid ? Object(JSON.parse(Buffer.from(plaintext).toString())) : undefined;
  }
}
