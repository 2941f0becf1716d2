import { type Clock, isWithin } from "../core/clock.js";
import { type Identity, isCurrent } from "../core/identity/identity.js";
import type { IdentitySource } from "../core/identity/identity-source.js";
import { SharedCalls } from "./shared-call.js";

/** A renewed certificate is picked up within this time. */
const REREAD_MS = 300_000;

/** After a sign that the certificate is the problem, the secret is read again, but no more often than this. */
const DOUBT_INTERVAL_MS = 5000;

/** With an identity to fall back on, a caller does not sit out the whole timeout. */
const FALLBACK_TIMEOUT_MS = 1000;

/** Holds the mTLS identity in the caller's own execution context. */
export class IdentityHolder {
  readonly #source: IdentitySource;
  readonly #clock: Clock;
  readonly #timeoutMs: number;
  readonly #reads: SharedCalls<Identity>;
  #held?: { readonly identity: Identity; readonly readAtMs: number };
  #doubtedAtMs = Number.NEGATIVE_INFINITY;
  #doubted = false;

  constructor(source: IdentitySource, clock: Clock, timeoutMs: number) {
    this.#source = source;
    this.#clock = clock;
    this.#timeoutMs = timeoutMs;
    this.#reads = new SharedCalls(clock, timeoutMs);
  }

  async get(signal?: AbortSignal): Promise<Identity> {
    const held = this.#held;
    if (held && !this.#doubted && isWithin(this.#clock.now(), held.readAtMs, REREAD_MS)) return held.identity;
    return this.#reads.run("", (shared) => this.#read(shared), signal);
  }

  /** Has the next call read the secret again. */
  doubt(): void {
    const nowMs = this.#clock.now();
    if (isWithin(nowMs, this.#doubtedAtMs, DOUBT_INTERVAL_MS)) return;
    this.#doubtedAtMs = nowMs;
    this.#doubted = true;
  }

  async #read(signal: AbortSignal): Promise<Identity> {
    const hasFallback = this.#held && isCurrent(this.#held.identity.leaf, this.#clock.now());
    const timeoutMs = hasFallback ? Math.min(FALLBACK_TIMEOUT_MS, this.#timeoutMs) : this.#timeoutMs;
    const { identity } = await this.#source.load(timeoutMs, signal);
    this.#held = { identity, readAtMs: this.#clock.now() };
    this.#doubted = false;
    return identity;
  }
}
