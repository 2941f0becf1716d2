import { createPublicKey, type JsonWebKey } from "node:crypto";
import { type Incoming, json, type Outgoing } from "../shared/loopback.js";
import type { CertificateAuthority } from "./certificate-authority.js";
import { KEY_USES, type KeyRegistry, type KeyUse, type PublicKeyEntry } from "./key-registry.js";

/** The path of the onboarding routes on the AWS endpoint. No AWS service has this path. */
export const THALES_PATH = "/_thales/";

/** Each use has its own task, so that an older emulator refuses it rather than take the key for a signing key. */
export const registerTask = (use?: KeyUse) => (use ? `register-${use}-key` : "register-key");

export interface OnboardingParts {
  readonly keys: KeyRegistry;
  readonly clientCa: () => CertificateAuthority;
  /** Does what a deploy with these ids in `signingKeys` does, and returns each key's `kid`. */
  readonly deployKeys: (ids: readonly string[]) => Promise<string[]>;
}

/** Reads what `public-key` prints: each `kid` above its PEM, or a JSON Web Key Set. */
function readKeys(text: string): PublicKeyEntry[] {
  if (text.trimStart().startsWith("{")) {
    const { keys } = JSON.parse(text) as { keys: (JsonWebKey & { kid: string; publicKeyPem?: string })[] };
    return keys.map((key) => ({
      kid: key.kid,
      publicKey: createPublicKey(key.publicKeyPem ?? { key, format: "jwk" }),
      use: key.use === "enc" ? "card" : undefined,
    }));
  }
  const blocks = text.matchAll(/^kid: (.+?)\s*^(-----BEGIN PUBLIC KEY-----[^-]+-----END PUBLIC KEY-----)/gm);
  return [...blocks].map(([, kid = "", pem = ""]) => ({ kid, publicKey: createPublicKey(pem) }));
}

/** Emulates Thales's manual onboarding: it registers and retires public keys, and signs certificate requests. */
export class ThalesOnboarding {
  readonly #parts: OnboardingParts;

  constructor(parts: OnboardingParts) {
    this.#parts = parts;
  }

  /** Returns the certificate followed by its intermediate. */
  async signCsr(csrPem: string): Promise<string> {
    const ca = this.#parts.clientCa();
    return (await ca.signRequest(csrPem)) + ca.certificate;
  }

  async respond({ url, body }: Incoming): Promise<Outgoing> {
    const task = url.pathname.slice(THALES_PATH.length);
    const text = body.toString();
    const use = KEY_USES.find((one) => task === registerTask(one));
    try {
      if (task === registerTask(use)) return json(200, this.#register(text, use));
      if (task === "retire-key") {
        this.#parts.keys.retire(text);
        return json(200, { text });
      }
      if (task === "deploy-keys") {
        const kids = await this.#parts.deployKeys(text.split(","));
        return json(200, { text: kids.join("\n") });
      }
      if (task !== "sign-csr") return json(404, { text: "There is no such task." });
      if (!text.includes("CERTIFICATE REQUEST-----")) throw new Error("It holds no certificate request.");
      return json(200, { text: await this.signCsr(text) });
    } catch (error) {
      // A parser's own message may quote the file.
      const isOwnError = error instanceof Error && error.constructor === Error;
      return json(400, { text: isOwnError ? error.message : "It is damaged." });
    }
  }

  #register(text: string, use: KeyUse | undefined): { text: string; uses: KeyUse[] } {
    const keys = readKeys(text);
    if (!keys.length || keys.some(({ kid }) => typeof kid !== "string")) {
      throw new Error("It holds no kid with a public key.");
    }
    if (use && keys.some((key) => key.use && key.use !== use)) throw new Error("It holds a card key.");
    const used = this.#parts.keys.register(keys.map((key) => ({ ...key, use: use ?? key.use })));
    return { text: used.map(({ kid }) => kid).join("\n"), uses: used.map((key) => key.use) };
  }
}
