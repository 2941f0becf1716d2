import { type Clock, isWithin } from "../../core/async/clock.js";
import { SingleFlight } from "../../core/async/single-flight.js";
import { SLOW_REQUEST_MS } from "../../core/aws/sdk-options.js";
import { RECHECK_INTERVAL_MS, STANDARD_LIFETIME_MS } from "../../core/freshness.js";
import type { Identity } from "../../core/identity/identity.js";
import type { IdentitySource } from "../../core/identity/identity-source.js";
import type { D1Token } from "../../core/protocol.js";
import {
  type CertificateState,
  decideCertificate,
  type RejectionEvidence,
  whenToTryCandidate,
} from "./certificate-decision.js";
import { MAX_OPTIONAL_WAIT_MS, optionalWaitMs, type WaitLimits, waitOptionally } from "./optional-wait.js";

/** What a request to D1 needs. */
export interface Credentials {
  readonly token: D1Token;
  readonly identity: Identity;
  /** The identity is an unconfirmed candidate, which only this call presents. */
  readonly isCandidate?: boolean;
}

/** If the named version cannot be read, a fallback is presented for this long before the next read. */
const UNREADABLE_RETRY_MS = 30_000;

/** D1 may no longer accept the old certificate, so the new one is worth a longer wait than a new token. */
const CERTIFICATE_WAIT_SHARE = 0.5;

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
    const isCold = !this.#state.named && !this.#state.fallback;
    return isCold ? this.#read(undefined, false, signal) : undefined;
  }

  /** The identity that the next call would present, if it needs no read. A candidate stays for that call to try. */
  peek(token: D1Token): Identity | undefined {
    const decision = decideCertificate(this.#state, token, this.#clock.now());
    return decision.action === "read" ? undefined : decision.identity;
  }

  /** A token with the identity that goes with it. */
  async credentialsFor(token: D1Token, limits: WaitLimits, prefetched?: Promise<Identity>): Promise<Credentials> {
    const decision = decideCertificate(this.#state, token, this.#clock.now());
    if (decision.action !== "read") {
      const isCandidate = decision.action === "try";
      if (isCandidate) this.#state = { named: this.#state.named };
      return { token, identity: decision.identity, isCandidate };
    }
    const { ifUnreadable: fallback } = decision;
    if (!fallback) return this.#readCredentials(token, limits.signal, prefetched);

    const wait = { ...limits, share: CERTIFICATE_WAIT_SHARE };
    const isFullWait = optionalWaitMs(this.#clock, wait) === MAX_OPTIONAL_WAIT_MS;
    const named = await waitOptionally(this.#clock, wait, (signal) => this.#read(token.secretVersionId, true, signal));
    if (named) return this.cacheIdentity(token, named);
    // One call's short deadline does not show that the version is unreadable.
    if (isFullWait) this.#setFallback({ token, identity: fallback }, UNREADABLE_RETRY_MS, true);
    return { token, identity: fallback };
  }

  /** Caches the version that a token names, or the current one if it names none. */
  cacheIdentity(token: D1Token, identity: Identity): Credentials {
    this.#state = { named: { identity, sinceMs: this.#clock.now() } };
    return { token, identity };
  }

  /** Returns the candidate if this call is to try it. Otherwise it may be saved for the next call. */
  tryCandidate(credentials: Credentials, evidence: RejectionEvidence): Credentials | undefined {
    const { token } = credentials;
    const isRepeated = this.#suspectedToken === token.accessToken;
    if (evidence.confidence !== "possible") this.#suspectedToken = token.accessToken;
    const trial = whenToTryCandidate({ ...evidence, isRepeated }, token, this.#clock.now());
    const { fallback } = this.#state;
    const isConfirmed =
      fallback?.confirmed && fallback.accessToken === token.accessToken && fallback.identity === credentials.identity;
    if (trial === "in the next call" && !isConfirmed) this.#setFallback(credentials, STANDARD_LIFETIME_MS, false);
    return trial === "in this call" ? credentials : undefined;
  }

  /**
   * Keeps a candidate that D1 has accepted: for the token's life, or until the named version is due to be read again.
   */
  confirmCandidate(credentials: Credentials): void {
    const isCached = this.#source.known(credentials.token.secretVersionId);
    this.#setFallback(credentials, isCached ? STANDARD_LIFETIME_MS : UNREADABLE_RETRY_MS, true);
  }

  /**
   * Finds another identity after a rejection: the named version if a fallback was used, or else the current version.
   */
  async findAlternative({ token, identity: used }: Credentials, signal?: AbortSignal): Promise<Identity | undefined> {
    const named = this.#source.known(token.secretVersionId);
    if (named && named.versionId !== used.versionId) return named;
    if (!this.#recheck || !isWithin(this.#clock.now(), this.#recheck.atMs, RECHECK_INTERVAL_MS)) {
      const identity = await this.#read(undefined, true, signal).catch(() => {
        signal?.throwIfAborted();
        return undefined;
      });
      this.#recheck = { atMs: this.#clock.now(), identity };
    }
    const { identity } = this.#recheck;
    return identity?.versionId === used.versionId ? undefined : identity;
  }

  /** Reads the version that a token names, with nothing to fall back on but the secret's current version. */
  async #readCredentials(token: D1Token, signal?: AbortSignal, prefetched?: Promise<Identity>): Promise<Credentials> {
    const readCurrent = () => prefetched ?? this.#read(undefined, false, signal);
    if (!token.secretVersionId) return this.cacheIdentity(token, await readCurrent());
    try {
      // The prefetch probably returns this version, and then no second read is needed.
      await prefetched?.catch(() => {});
      return this.cacheIdentity(token, await this.#read(token.secretVersionId, false, signal));
    } catch {
      signal?.throwIfAborted();
      return { token, identity: await readCurrent(), isCandidate: true };
    }
  }

  #setFallback({ token, identity }: Credentials, forMs: number, confirmed: boolean): void {
    const fallback = { identity, accessToken: token.accessToken, sinceMs: this.#clock.now(), forMs, confirmed };
    this.#state = { ...this.#state, fallback };
  }

  #read(versionId: string | undefined, hasFallback: boolean, signal?: AbortSignal): Promise<Identity> {
    const timeoutMs = hasFallback ? Math.min(SLOW_REQUEST_MS, this.#timeoutMs) : this.#timeoutMs;
    const version = versionId === undefined ? {} : { VersionId: versionId };
    return this.#reads.run(versionId ?? "", (shared) => this.#source.load(version, timeoutMs, shared), signal);
  }
}
