import { ECDH } from "node:crypto";
import { D1BrokerError } from "../core/errors.js";
import { isRecord, parseJson } from "../core/untrusted-input.js";

/** Thales's limit for `encryptedData`. */
export const MAX_JWE_LENGTH = 8192;

/** D1's profile. The curve is P-256. */
export const PROFILE = { alg: "ECDH-ES", enc: "A256GCM" } as const;

const COORDINATE_BYTES = 32;
const IV_BYTES = 12;
export const TAG_BYTES = 16;

/** RFC 5480: all of a P-256 SubjectPublicKeyInfo but its point. */
const SPKI_PREFIX = Buffer.from("3059301306072a8648ce3d020106082a8648ce3d030107034200", "hex");
const UNCOMPRESSED = Buffer.of(4);

/** A JWE of D1's profile, taken apart and checked. */
export interface Jwe {
  readonly kid: string;
  /** The sender's ephemeral key, as SPKI DER. */
  readonly epk: Buffer;
  readonly apu: Buffer;
  readonly apv: Buffer;
  /** The header as it was sent, which the tag covers. */
  readonly aad: Buffer;
  readonly iv: Buffer;
  readonly ciphertext: Buffer;
  readonly tag: Buffer;
}

/** Reasons never quote the input: a confused caller may have passed a card number. */
export function invalidJwe(problem: string, fix?: string): D1BrokerError {
  return new D1BrokerError({ code: "JWE_INVALID", stage: "decrypt", reason: `The JWE ${problem}.`, fix });
}

/** Node skips what is not base64, so the text must be what the bytes encode to. Some senders pad it. */
function decode(name: string, text: unknown, length?: number): Buffer {
  const bytes = Buffer.from(typeof text === "string" ? text : "", "base64url");
  const plain = bytes.toString("base64url");
  const padded = plain.padEnd(Math.ceil(plain.length / 4) * 4, "=");
  if (text !== plain && text !== padded) throw invalidJwe(`has no base64url as its ${name}`);
  if (length === undefined || bytes.length === length) return bytes;
  throw invalidJwe(`has ${bytes.length} bytes as its ${name}, and not ${length}`);
}

/** Senders that write a coordinate as a big integer drop its leading zeros, or put a sign byte before it. Some use plain base64. */
function readCoordinate(name: string, text: unknown): Buffer {
  const bytes = decode(name, typeof text === "string" ? text.replaceAll("+", "-").replaceAll("/", "_") : text);
  const isSigned = bytes.length === COORDINATE_BYTES + 1 && bytes[0] === 0;
  const isTooLong = bytes.length > COORDINATE_BYTES && !isSigned;
  if (!bytes.length || isTooLong) {
    throw invalidJwe(`has ${bytes.length} bytes as its ${name}, and not ${COORDINATE_BYTES}`);
  }
  return Buffer.concat([Buffer.alloc(COORDINATE_BYTES), bytes]).subarray(-COORDINATE_BYTES);
}

function readEphemeralKey(epk: unknown): Buffer {
  const isPublicP256 = isRecord(epk) && epk.kty === "EC" && epk.crv === "P-256" && !("d" in epk);
  if (!isPublicP256) throw invalidJwe("has no public P-256 key as its epk");
  const point = Buffer.concat([UNCOMPRESSED, readCoordinate("epk.x", epk.x), readCoordinate("epk.y", epk.y)]);
  try {
    // OpenSSL validates the point as it converts it. A point off the curve could leak the private key (invalid-curve
    // attack).
    ECDH.convertKey(point, "prime256v1");
  } catch {
    throw invalidJwe("has an epk that is not a point on P-256");
  }
  return Buffer.concat([SPKI_PREFIX, point]);
}

function readHeader(encoded: string): Pick<Jwe, "kid" | "epk" | "apu" | "apv"> {
  const header = parseJson(decode("header", encoded).toString());
  if (!isRecord(header)) throw invalidJwe("has no JSON object as its header");
  for (const [name, value] of Object.entries(PROFILE)) {
    if (header[name] !== value) throw invalidJwe(`does not have ${value} as its ${name}`);
  }
  // RFC 7516 section 4.1: these two change the meaning. Any other unknown member is to be ignored.
  for (const name of ["zip", "crit"]) {
    if (name in header) throw invalidJwe(`has ${name}, which D1 does not use`);
  }
  const { kid, epk, apu = "", apv = "" } = header;
  if (typeof kid !== "string") throw invalidJwe("has no kid");
  return { kid, epk: readEphemeralKey(epk), apu: decode("apu", apu), apv: decode("apv", apv) };
}

/** Reads a compact JWE (RFC 7516 section 7.1), and refuses anything but D1's profile. */
export function parseJwe(compact: unknown): Jwe {
  if (typeof compact !== "string") throw invalidJwe("is not a string", "Pass the field encryptedData of D1's reply.");
  if (compact.length > MAX_JWE_LENGTH) throw invalidJwe(`is over ${MAX_JWE_LENGTH} characters`);
  const parts = compact.trim().split(".");
  const [header = "", encryptedKey, iv, ciphertext, tag] = parts;
  if (parts.length !== 5) throw invalidJwe("does not have the five parts of the compact form");
  const fields = readHeader(header);
  if (encryptedKey) throw invalidJwe("has an encrypted key, which direct key agreement leaves empty");
  return {
    ...fields,
    aad: Buffer.from(header),
    iv: decode("IV", iv, IV_BYTES),
    ciphertext: decode("ciphertext", ciphertext),
    tag: decode("tag", tag, TAG_BYTES),
  };
}
