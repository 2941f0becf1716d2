import type { KeyObject, X509Certificate } from "node:crypto";
import { D1BrokerError } from "../errors.js";

/** What was found in a secret or in files, before it is paired up. */
export interface Material {
  readonly certificates: X509Certificate[];
  readonly keys: KeyObject[];
  /** Things that are recognised but of no use, such as "a certificate request". They explain a later error. */
  readonly others: string[];
}

/** The size of a secret in Secrets Manager. */
export const MAX_INPUT_BYTES = 65_536;

export function emptyMaterial(): Material {
  return { certificates: [], keys: [], others: [] };
}

/** Refuses an identity. Reasons describe the input and never quote it. */
export function invalidIdentity(reason: string, fix?: string): D1BrokerError {
  return new D1BrokerError({ code: "IDENTITY_INVALID", stage: "secret", reason, fix });
}

export function damaged(what: string): D1BrokerError {
  return invalidIdentity(`${what} is damaged or cut short.`, "Copy or export it again, whole, from its source.");
}

const MAX_KDF_ROUNDS = 2_000_000;

/** The `upstreamError` of a passphrase failure, by which a reader knows that asking or trying again may help. */
export const PASSPHRASE = { missing: "PassphraseMissing", wrong: "PassphraseWrong" } as const;

/** The passphrase for one reading, and a limit on key derivation so that a small file cannot cost minutes. */
export class Unlocker {
  readonly #form: "NFC" | "NFD" | undefined;
  #passphrase: string | undefined;
  #roundsLeft = MAX_KDF_ROUNDS;

  constructor(form?: "NFC" | "NFD") {
    this.#form = form;
  }

  get passphrase(): string | undefined {
    return this.#passphrase;
  }

  offer(passphrase: string | undefined): void {
    if (passphrase) this.#passphrase = this.#form ? passphrase.normalize(this.#form) : passphrase;
  }

  spend(rounds: number): void {
    this.#roundsLeft -= rounds;
    if (rounds >= 1 && this.#roundsLeft >= 0) return;
    throw invalidIdentity(
      `The encryption needs more than ${MAX_KDF_ROUNDS} rounds of key derivation.`,
      "Export it again with the tool's default iteration count.",
    );
  }

  failure(what: string): D1BrokerError {
    const fix = 'Give the right one in the secret\'s "passphrase" field, or to `cert import` with --passphrase-file.';
    const [reason, upstreamError] = this.#passphrase
      ? [`The passphrase does not open ${what}.`, PASSPHRASE.wrong]
      : [`A passphrase is needed to open ${what}, and none was given.`, PASSPHRASE.missing];
    return new D1BrokerError({ code: "IDENTITY_INVALID", stage: "secret", reason, fix, upstreamError });
  }
}
