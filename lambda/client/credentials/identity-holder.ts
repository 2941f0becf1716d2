import { type Clock, isWithin } from "../../core/async/clock.js";
import { SingleFlight } from "../../core/async/single-flight.js";
import { STANDARD_LIFETIME_MS } from "../../core/freshness.js";
import type { Identity } from "../../core/identity/identity.js";
import { FALLBACK_READ_MS, type IdentitySource } from "../../core/identity/identity-source.js";
import type { D1Token } from "../../core/protocol.js";
import { type CertificateState, decideCertificate, decideTrial, type Sign } from "./certificate-decision.js";

/** What a request to D1 needs. */
export interface Credentials {
  readonly token: D1Token;
  readonly identity: Identity;
  /** The identity is a guess, which only this call holds. */
  readonly unproven?: boolean;
}

/** After a sign that the certificate is the problem, the secret is read again, but no more often than this. */
const STALE_INTERVAL_MS = 5000;

/** How long another version stands in for a named one that could not be read. */
const UNREAD_MS = 30_000;

/** Holds the mTLS identity in the caller's own execution context. */
export class IdentityHolder {
  readonly #source: IdentitySource;
  readonly #clock: Clock;
  readonly #timeoutMs: number;
  readonly #reads: SingleFlight<Identity>;
  #state: CertificateState = {};
  /** The last token whose version seemed to be refused. */
  #suspectedToken?: string;
  /** The last read of the current version that a failure prompted. */
  #recheck?: { readonly atMs: number; readonly identity?: Identity };

  constructor(source: IdentitySource, clock: Clock, timeoutMs: number) {
    this.#source = source;
    this.#clock = clock;
    this.#timeoutMs = timeoutMs;
    this.#reads = new SingleFlight(clock, timeoutMs);
  }

  /** On a cold start, reads the current version while the token is on its way: it is nearly always the named one. */
  prefetch(signal?: AbortSignal): Promise<Identity> | undefined {
    return this.#state.named || this.#state.standIn ? undefined : this.#read(undefined, false, signal);
  }

  /** A token with the identity that goes with it. */
  async pair(token: D1Token, signal?: AbortSignal, prefetched?: Promise<Identity>): Promise<Credentials> {
    const decision = decideCertificate(this.#state, token, this.#clock.now());
    if (decision.action !== "read") {
      const unproven = decision.action === "try";
      if (unproven) this.#state = { named: this.#state.named };
      return { token, identity: decision.identity, unproven };
    }
    const { fallback } = decision;
    const current = () => prefetched ?? this.#read(undefined, Boolean(fallback), signal);
    try {
      if (!token.secretVersionId) return this.settle(token, await current());
      // A read that is under way may be about to bring this very version.
      await prefetched?.catch(() => {});
      return this.settle(token, await this.#read(token.secretVersionId, Boolean(fallback), signal));
    } catch (error) {
      signal?.throwIfAborted();
      if (!fallback && !token.secretVersionId) throw error;
      if (!fallback) return { token, identity: await current(), unproven: true };
      this.#standIn({ token, identity: fallback }, UNREAD_MS, true);
      return { token, identity: fallback };
    }
  }

  /** Holds the version that a token names, or the current one if it names none. */
  settle(token: D1Token, identity: Identity): Credentials {
    this.#state = { named: { identity, sinceMs: this.#clock.now() } };
    return { token, identity };
  }

  /** Gives a guess back if this call is to try it. Otherwise the next call may get it. */
  guess(credentials: Credentials, sign: Sign): Credentials | undefined {
    const { token } = credentials;
    const isRepeated = this.#suspectedToken === token.accessToken;
    if (sign.refusal !== "possible") this.#suspectedToken = token.accessToken;
    const trial = decideTrial({ ...sign, isRepeated }, token, this.#clock.now());
    const { standIn } = this.#state;
    const isProven =
      standIn?.proven && standIn.accessToken === token.accessToken && standIn.identity === credentials.identity;
    if (trial === "in the next call" && !isProven) this.#standIn(credentials, STANDARD_LIFETIME_MS, false);
    return trial === "in this call" ? credentials : undefined;
  }

  /** Keeps a guess that D1 has answered: for the token's life, or until the named version is due to be read again. */
  prove(credentials: Credentials): void {
    const isRead = this.#source.known(credentials.token.secretVersionId);
    this.#standIn(credentials, isRead ? STANDARD_LIFETIME_MS : UNREAD_MS, true);
  }

  /** After a sign that D1 does not take an identity: the named one if it was only standing in, or else the current one. */
  async otherThan({ token, identity: used }: Credentials, signal?: AbortSignal): Promise<Identity | undefined> {
    const named = this.#source.known(token.secretVersionId);
    if (named && named.versionId !== used.versionId) return named;
    if (!this.#recheck || !isWithin(this.#clock.now(), this.#recheck.atMs, STALE_INTERVAL_MS)) {
      const identity = await this.#read(undefined, true, signal).catch(() => signal?.throwIfAborted() ?? undefined);
      this.#recheck = { atMs: this.#clock.now(), identity };
    }
    const { identity } = this.#recheck;
    return identity?.versionId === used.versionId ? undefined : identity;
  }

  #standIn({ token: { accessToken }, identity }: Credentials, forMs: number, proven: boolean): void {
    this.#state = { ...this.#state, standIn: { identity, accessToken, sinceMs: this.#clock.now(), forMs, proven } };
  }

  #read(versionId: string | undefined, hasFallback: boolean, signal?: AbortSignal): Promise<Identity> {
    const timeoutMs = hasFallback ? Math.min(FALLBACK_READ_MS, this.#timeoutMs) : this.#timeoutMs;
    const version = versionId === undefined ? {} : { VersionId: versionId };
    return this.#reads.run(versionId ?? "", (shared) => this.#source.load(version, timeoutMs, shared), signal);
  }
}
