import { createPrivateKey, createPublicKey, type JsonWebKey, type KeyObject, X509Certificate } from "node:crypto";
import {
  decodeBare,
  findPemBlocks,
  parseTypedJson,
  unescapeText,
} from "../../../lambda/core/identity/formats/index.js";
import { checkLabel, invalidSetting } from "../../../lambda/core/settings/checks.js";
import { isRecord, parseJson, tryParse } from "../../../lambda/core/untrusted-input.js";
import { checkIfResolved, isUnresolved } from "../shared/synth-checks.js";

/** Thales's public key, which card data is encrypted to. */
export interface EncryptionKeyProps {
  /**
   * The `kid` that Thales gave with it.
   * @default the JWK's own
   */
  readonly kid?: string | undefined;
  /** A P-256 JWK, as an object or text, SPKI PEM, or a certificate. A CDK token must resolve to SPKI PEM. */
  readonly publicKey: string | JsonWebKey;
}

/** Errors never quote the key: it may be a private one. */
function refuse(problem: string, fix = "Give Thales's public key as a JWK, SPKI PEM or certificate, whole."): never {
  throw invalidSetting(`encryptionKey.publicKey ${problem}.`, fix);
}

function rejectPrivateKey(): never {
  return refuse("is a private key", "Give Thales's public key, and keep this one out of source code and templates.");
}

function fromJwk(json: Record<string, unknown>, kid: string | undefined): { key: KeyObject; kid?: unknown } {
  const all = Array.isArray(json.keys) ? json.keys.filter(isRecord) : [json];
  if (all.some((jwk) => "d" in jwk || "k" in jwk)) rejectPrivateKey();
  const [jwk, ...more] = all.length > 1 ? all.filter((one) => one.kid === kid) : all;
  if (!jwk || more.length) refuse(`is a set of ${all.length} keys`, "Set encryptionKey.kid to the kid of one of them.");
  if (jwk.use === "sig") refuse('is a signing key ("use": "sig")', "Ask Thales for its encryption key.");
  const areBothKidsKnown = kid !== undefined && !isUnresolved(kid) && jwk.kid !== undefined;
  if (areBothKidsKnown && jwk.kid !== kid) {
    refuse("has another kid than encryptionKey.kid", "Leave encryptionKey.kid out, or correct it.");
  }
  const key = tryParse(() => createPublicKey({ key: jwk, format: "jwk" }));
  if (!key) {
    refuse(
      "is not a valid JWK of a public key",
      'It needs "kty": "EC", "crv": "P-256", and x and y exactly as Thales gave them.',
    );
  }
  return { key, kid: jwk.kid };
}

function isPrivateKey(der: Buffer): boolean {
  const types = ["pkcs8", "sec1", "pkcs1"] as const;
  return types.some((type) => tryParse(() => createPrivateKey({ key: der, format: "der", type })));
}

function fromDer(der: Buffer): { key: KeyObject; isCa: boolean } {
  if (isPrivateKey(der)) rejectPrivateKey();
  const certificate = tryParse(() => new X509Certificate(der));
  const key = tryParse(() => certificate?.publicKey ?? createPublicKey({ key: der, format: "der", type: "spki" }));
  if (!key) refuse("is not a public key or certificate");
  return { key, isCa: certificate?.ca ?? false };
}

function fromText(escaped: string): KeyObject {
  const text = unescapeText(escaped);
  if (/PRIVATE\s*KEY/i.test(text)) rejectPrivateKey();
  const blocks = tryParse(() => findPemBlocks(text));
  if (!blocks) refuse("is truncated");
  const ders = blocks.length ? blocks.map(({ bytes }) => bytes) : [decodeBare(text) ?? Buffer.alloc(0)];
  const found = ders.map(fromDer);
  // A certificate may come with its chain.
  const [only, ...more] = found.length > 1 ? found.filter(({ isCa }) => !isCa) : found;
  if (!only || more.length) refuse(`holds ${found.length} keys`, "Give only the one to encrypt to.");
  return only.key;
}

/** Parses Thales's key from any common format into the form of `D1_ENCRYPTION_KEY`. */
export function readThalesKey({ kid: givenKid, publicKey }: EncryptionKeyProps): { kid: string; publicKey: string } {
  const checked = (kid: unknown) => (isUnresolved(kid) ? String(kid) : checkLabel("encryptionKey.kid", kid));
  checkIfResolved("encryptionKey.kid", givenKid, checkLabel);
  if (typeof publicKey === "string" && isUnresolved(publicKey)) return { kid: checked(givenKid), publicKey };
  const isJwkObject = isRecord(publicKey) && !ArrayBuffer.isView(publicKey);
  if (typeof publicKey !== "string" && !isJwkObject) {
    refuse("is neither text nor a JWK", 'Read a file with readFileSync(path, "utf8").');
  }

  // A UTF-16 file that was read as UTF-8 has a zero beside each character.
  const text = typeof publicKey === "string" ? publicKey.replaceAll("\0", "").replaceAll("\ufffd", "") : "";
  const jsonText = /\{.*\}/s.exec(text)?.[0];
  const json = jsonText ? (parseJson(jsonText) ?? parseTypedJson(jsonText)) : publicKey;
  const { key, kid } = isRecord(json) ? fromJwk(json, givenKid) : { key: fromText(text), kid: undefined };
  const curve = key.asymmetricKeyDetails?.namedCurve;
  if (curve !== "prime256v1") {
    refuse(`is a ${curve ?? key.asymmetricKeyType} key`, "D1 encrypts with P-256. Ask Thales for that key.");
  }
  // The round trip through JWK decompresses a compressed point.
  const plain = createPublicKey({ key: key.export({ format: "jwk" }), format: "jwk" });
  return { kid: checked(givenKid ?? kid), publicKey: plain.export({ format: "pem", type: "spki" }).toString() };
}
