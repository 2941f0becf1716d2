import { createPublicKey, type JsonWebKey, type KeyObject } from "node:crypto";
import { type Incoming, json, type Outgoing } from "../shared/loopback.js";
import type { CertificateAuthority } from "./certificate-authority.js";

/** Where the desk is on the AWS endpoint. No AWS service has this path. */
export const THALES_PATH = "/_thales/";

export interface DeskParts {
  readonly publicKeys: Map<string, KeyObject>;
  readonly clientCa: () => CertificateAuthority;
  /** Does what a deploy with these ids in `signingKeys` does, and gives each key's `kid`. */
  readonly deployKeys: (ids: readonly string[]) => Promise<string[]>;
}

/** Reads what `public-key` prints: each `kid` above its PEM, or a JSON Web Key Set. */
function readKeys(text: string): [string, KeyObject][] {
  if (text.trimStart().startsWith("{")) {
    const { keys } = JSON.parse(text) as { keys: (JsonWebKey & { kid: string; publicKeyPem?: string })[] };
    return keys.map((key) => [key.kid, createPublicKey(key.publicKeyPem ?? { key, format: "jwk" })]);
  }
  const blocks = text.matchAll(/^kid: (.+?)\s*^(-----BEGIN PUBLIC KEY-----[^-]+-----END PUBLIC KEY-----)/gm);
  return [...blocks].map(([, kid = "", pem = ""]) => [kid, createPublicKey(pem)]);
}

/** The people at Thales, who take and retire public keys and sign certificate requests. It also passes on a deploy. */
export class ThalesDesk {
  readonly #parts: DeskParts;

  constructor(parts: DeskParts) {
    this.#parts = parts;
  }

  /** Gives the certificate followed by its intermediate. */
  async signCsr(csrPem: string): Promise<string> {
    const ca = this.#parts.clientCa();
    return (await ca.signRequest(csrPem)) + ca.certificate;
  }

  async respond({ url, body }: Incoming): Promise<Outgoing> {
    const task = url.pathname.slice(THALES_PATH.length);
    const text = body.toString();
    try {
      if (task === "register-key") return json(200, { text: this.#register(text) });
      if (task === "retire-key") return json(200, { text: this.#retire(text) });
      if (task === "deploy-keys")
        return json(200, { text: (await this.#parts.deployKeys(text.split(","))).join("\n") });
      if (task !== "sign-csr") return json(404, { text: "There is no such task." });
      if (!text.includes("CERTIFICATE REQUEST-----")) throw new Error("It holds no certificate request.");
      return json(200, { text: await this.signCsr(text) });
    } catch (error) {
      // A parser's own message may quote the file.
      return json(400, {
        text: error instanceof Error && error.constructor === Error ? error.message : "It is damaged.",
      });
    }
  }

  #retire(kid: string): string {
    if (this.#parts.publicKeys.delete(kid)) return kid;
    throw new Error("It has no key with that kid.");
  }

  #register(text: string): string {
    const keys = readKeys(text);
    if (!keys.length) throw new Error("It holds no kid with a public key.");
    for (const [kid, key] of keys) this.#parts.publicKeys.set(kid, key);
    return keys.map(([kid]) => kid).join("\n");
  }
}
