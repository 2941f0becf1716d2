import { createPublicKey, generateKeyPairSync, sign, verify } from "node:crypto";
import { readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { derToJose } from "../../../lambda/core/signing/der-to-jose.js";

const ORDER = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;
const convert = (hex) => derToJose(Buffer.from(hex, "hex")).toString("hex");
const tlv = (tag, hex) => `${tag}${(hex.length / 2).toString(16).padStart(2, "0")}${hex}`;
const signature = (r, s) => tlv("30", tlv("02", r) + tlv("02", s));
const padded = (value) => value.toString(16).padStart(64, "0");
const minimal = (value) =>
  padded(value)
    .replace(/^(00)+/, "")
    .replace(/^[89a-f]/, "00$&");
const HALF = "11".repeat(32);

test("node:crypto verifies the conversion of its own DER signatures, short halves included", () => {
  const { privateKey, publicKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  let short = 0;
  fc.assert(
    fc.property(fc.uint8Array(), (message) => {
      const jose = derToJose(sign("sha256", message, privateKey));
      if (jose[0] === 0 || jose[32] === 0) short++;
      return verify("sha256", message, { key: publicKey, dsaEncoding: "ieee-p1363" }, jose);
    }),
    { numRuns: 3000 },
  );
  expect(short).toBeGreaterThan(0);
});

test("integers of every length come out as 32 bytes each", () => {
  const half = fc.tuple(fc.bigInt(1n, ORDER - 1n), fc.bigInt(0n, 255n)).map(([value, shift]) => value >> shift || 1n);
  fc.assert(
    fc.property(half, half, (r, s) => convert(signature(minimal(r), minimal(s))) === padded(r) + padded(s)),
    { numRuns: 1000 },
  );
});

test.each([
  ["a short r", "7f".repeat(31), HALF, `00${"7f".repeat(31)}${HALF}`],
  ["a short s", HALF, "7f".repeat(30), `${HALF}0000${"7f".repeat(30)}`],
  ["a short r with a sign byte", `00${"80".repeat(31)}`, HALF, `00${"80".repeat(31)}${HALF}`],
  ["sign bytes on both", `00${"80".repeat(32)}`, `00${"fe".repeat(32)}`, "80".repeat(32) + "fe".repeat(32)],
])("converts %s", (_, r, s, expected) => {
  expect(convert(signature(r, s))).toBe(expected);
});

test.each([
  ["nothing", ""],
  ["a trailing byte", `${signature(HALF, HALF)}00`],
  ["a missing byte", signature(HALF, HALF).slice(0, -2)],
  ["a negative r", signature("80".repeat(32), HALF)],
  ["a negative s", signature(HALF, "ff")],
  ["a zero r", signature("00", HALF)],
  ["an empty s", signature(HALF, "")],
  ["33 bytes of r", signature(`01${HALF}`, HALF)],
  ["s equal to the group's order", signature(HALF, minimal(ORDER))],
  ["a needless leading zero", signature(`00${HALF}`, HALF)],
  ["one integer", tlv("30", tlv("02", HALF))],
  ["three integers", tlv("30", "020101020101020101")],
  ["a SET", tlv("31", "020101020101")],
  ["an octet string", tlv("30", "040101020101")],
  ["an ENUMERATED", tlv("30", "0a0101020101")],
  ["a long-form length", "308106020101020101"],
  ["an indefinite length", "30800201010201010000"],
  ["an outer length that is too small", "3005020101020101"],
  ["raw r||s", HALF + HALF],
])("refuses %s", (_, hex) => {
  expect(() => convert(hex)).toThrow(expect.objectContaining({ code: "SIGNATURE_MALFORMED" }));
});

test("a damaged signature is refused, or is the one encoding of what comes out", () => {
  fc.assert(
    fc.property(fc.nat(69), fc.nat(255), (index, byte) => {
      const der = Buffer.from(signature(HALF, HALF), "hex");
      der[index] = byte;
      let jose;
      try {
        jose = derToJose(der).toString("hex");
      } catch (error) {
        return error.code === "SIGNATURE_MALFORMED";
      }
      return (
        signature(minimal(BigInt(`0x${jose.slice(0, 64)}`)), minimal(BigInt(`0x${jose.slice(64)}`))) ===
        der.toString("hex")
      );
    }),
    { numRuns: 3000 },
  );
});

describe.runIf(process.env.ES256_VECTORS)("published signatures, from the file named by ES256_VECTORS", () => {
  test("convert to the bytes in their JWS, and verify", () => {
    const vectors = JSON.parse(readFileSync(process.env.ES256_VECTORS, "utf8"));
    expect(vectors.length).toBeGreaterThan(0);
    for (const { jws, publicJwk, signatureDerHex } of vectors) {
      const [header, payload, expected] = jws.split(".");
      const jose = derToJose(Buffer.from(signatureDerHex, "hex"));
      const key = createPublicKey({ key: publicJwk, format: "jwk" });
      expect(jose.toString("base64url")).toBe(expected);
      expect(verify("sha256", Buffer.from(`${header}.${payload}`), { key, dsaEncoding: "ieee-p1363" }, jose)).toBe(
        true,
      );
    }
  });
});
