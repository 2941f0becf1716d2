// JWEs that depart from RFC 7518 as real senders do, for testing what decryption tolerates.
import { createCipheriv, createECDH, createHash, randomBytes } from "node:crypto";

const plain = (bytes) => bytes.toString("base64url");
const padded = (bytes) => bytes.toString("base64").replaceAll("+", "-").replaceAll("/", "_");

/** The ways in which senders depart from RFC 7518. `needs` picks an ephemeral point that shows the way. */
export const DEVIATIONS = {
  "x without its leading zero": {
    needs: ([x]) => x[0] === 0,
    coordinate: (c) => plain(c.subarray(c.findIndex(Boolean))),
  },
  "y without its leading zero": {
    needs: ([, y]) => y[0] === 0,
    coordinate: (c) => plain(c.subarray(c.findIndex(Boolean))),
  },
  "a sign byte": { needs: (both) => both.every((c) => c[0] > 127), coordinate: (c) => plain(Buffer.of(0, ...c)) },
  "padded coordinates": { coordinate: padded },
  "coordinates in plain base64": {
    needs: ([x]) => x.toString("base64").includes("+"),
    coordinate: (c) => c.toString("base64"),
  },
  "padded parts": { part: padded },
};

/** Makes a JWE by hand, with none of the package's code. */
export function nonconformingJwe({ keyId: kid, publicKey }, plaintext, deviation) {
  const { needs = () => true, coordinate = plain, part = plain } = DEVIATIONS[deviation];
  let [ecdh, point] = [];
  do {
    ecdh = createECDH("prime256v1");
    const bytes = ecdh.generateKeys();
    point = [bytes.subarray(1, 33), bytes.subarray(33)];
  } while (!needs(point));
  const [x, y] = point.map(coordinate);
  const epk = { kty: "EC", crv: "P-256", x, y };
  const header = part(Buffer.from(JSON.stringify({ alg: "ECDH-ES", enc: "A256GCM", kid, epk })));
  const secret = ecdh.computeSecret(publicKey.export({ format: "der", type: "spki" }).subarray(-65));
  const info = Buffer.from("\0\0\0\x07A256GCM\0\0\0\0\0\0\0\0\0\0\x01\0", "latin1");
  const key = createHash("sha256")
    .update(Buffer.of(0, 0, 0, 1))
    .update(secret)
    .update(info)
    .digest();
  const iv = randomBytes(12);
  const cipher = createCipheriv("aes-256-gcm", key, iv).setAAD(Buffer.from(header));
  const ciphertext = Buffer.concat([cipher.update(plaintext), cipher.final()]);
  return [header, "", ...[iv, ciphertext, cipher.getAuthTag()].map(part)].join(".");
}
