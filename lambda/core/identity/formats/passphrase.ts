import { D1BrokerError } from "../../errors.js";
import { invalidIdentity, PASSPHRASE } from "../material.js";

/** One key derivation. PKCS#12's own function runs in JavaScript, and is several times slower than the others. */
export interface Derivation {
  readonly kind: "native" | "pkcs12";
  readonly rounds: number;
}

/** Enough for GnuTLS's default of 600,000 for the MAC, the key and each of six certificates. */
const MAX_ROUNDS = 5_000_000;
const MAX_PKCS12_ROUNDS = 2_000_000;

function checkCost(derivations: readonly Derivation[]): void {
  const sum = (some: readonly Derivation[]) => some.reduce((total, { rounds }) => total + rounds, 0);
  const pkcs12Rounds = sum(derivations.filter(({ kind }) => kind === "pkcs12"));
  const areCountsValid = derivations.every(({ rounds }) => rounds >= 1);
  const isWithinLimits = sum(derivations) <= MAX_ROUNDS && pkcs12Rounds <= MAX_PKCS12_ROUNDS;
  if (areCountsValid && isWithinLimits) return;
  const limit = pkcs12Rounds > MAX_PKCS12_ROUNDS ? MAX_PKCS12_ROUNDS : MAX_ROUNDS;
  throw invalidIdentity(
    `The encryption needs more than ${limit} rounds of key derivation.`,
    "Export it again with the tool's default iteration count.",
  );
}

/** The passphrase for one reading, and a limit on key derivation so that a small file cannot cost minutes. */
export class PassphraseContext {
  readonly #form: "NFC" | "NFD" | undefined;
  readonly #spent: Derivation[] = [];
  #passphrase: string | undefined;

  constructor(form?: "NFC" | "NFD") {
    this.#form = form;
  }

  get passphrase(): string | undefined {
    return this.#passphrase;
  }

  offer(passphrase: string | undefined): void {
    if (passphrase) this.#passphrase = this.#form ? passphrase.normalize(this.#form) : passphrase;
  }

  /** Refuses work that would pass the limit, before any of it is done. */
  checkPlan(planned: readonly Derivation[]): void {
    checkCost([...this.#spent, ...planned]);
  }

  spend(derivation: Derivation): void {
    this.#spent.push(derivation);
    checkCost(this.#spent);
  }

  failure(what: string): D1BrokerError {
    const fix = 'Give the right one in the secret\'s "passphrase" field, or to `cert import` with --passphrase-file.';
    const reason = this.#passphrase
      ? `The passphrase does not decrypt ${what}.`
      : `A passphrase is needed to decrypt ${what}, and none was given.`;
    const upstreamError = this.#passphrase ? PASSPHRASE.wrong : PASSPHRASE.missing;
    return new D1BrokerError({ code: "IDENTITY_INVALID", stage: "secret", reason, fix, upstreamError });
  }
}
