import { type Clock, isWithin } from "../../core/clock.js";
import { type Identity, isCurrent } from "../../core/identity/identity.js";
import { FALLBACK_READ_MS, type IdentitySource } from "../../core/identity/identity-source.js";
import { SingleFlight } from "./single-flight.js";

/** Where the broker names no version, a renewed certificate is picked up within this time. */
const REREAD_MS = 300_000;

/** After a sign that the certificate is the problem, the secret is read again, but no more often than this. */
const STALE_INTERVAL_MS = 5000;

/** How long another version stands in for a named one that could not be read. */
const STAND_IN_MS = 30_000;

/** The identity that goes with tokens that name `versionId`, or that name none. */
interface Choice {
  readonly versionId: string | undefined;
  readonly identity: Identity;
  readonly sinceMs: number;
  readonly forMs: number;
}

/** Holds the mTLS identity in the caller's own execution context. */
export class IdentityHolder {
  readonly #source: IdentitySource;
  readonly #clock: Clock;
  readonly #timeoutMs: number;
  readonly #reads: SingleFlight<Identity>;
  #choice?: Choice;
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
    return this.#choice ? undefined : this.#read(undefined, signal);
  }

  /** The version that the broker named, or else the one in use, or else the current one. */
  async get(versionId: string | undefined, signal?: AbortSignal, prefetched?: Promise<Identity>): Promise<Identity> {
    const choice = this.#choice;
    const held = this.#held();
    const stands =
      choice && choice.versionId === versionId && isWithin(this.#clock.now(), choice.sinceMs, choice.forMs);
    if (held && stands) return held;

    const current = () => prefetched ?? this.#read(undefined, signal);
    try {
      if (versionId === undefined) return this.use(versionId, await current());
      // A read that is under way may be about to bring this very version.
      await prefetched?.catch(() => {});
      return this.use(versionId, await this.#read(versionId, signal));
    } catch {
      signal?.throwIfAborted();
      // The one in use has been accepted by D1, which the current one may not be.
      return this.use(versionId, held ?? (await current()), STAND_IN_MS);
    }
  }

  /** Makes an identity the one for tokens that name a version, or for those that name none until it is read again. */
  use(versionId: string | undefined, identity: Identity, forMs = Number.POSITIVE_INFINITY): Identity {
    this.#choice = { versionId, identity, sinceMs: this.#clock.now(), forMs: versionId ? forMs : REREAD_MS };
    return identity;
  }

  /** After a sign that D1 does not take an identity: the named one if it was only standing in, or else the current one. */
  async otherThan(used: Identity, versionId: string | undefined, signal?: AbortSignal): Promise<Identity | undefined> {
    const named = this.#source.known(versionId);
    if (named && named !== used) return named;
    if (!this.#recheck || !isWithin(this.#clock.now(), this.#recheck.atMs, STALE_INTERVAL_MS)) {
      const identity = await this.#read(undefined, signal).catch(() => signal?.throwIfAborted() ?? undefined);
      this.#recheck = { atMs: this.#clock.now(), identity };
    }
    const { identity } = this.#recheck;
    return identity?.versionId === used.versionId ? undefined : identity;
  }

  #held(): Identity | undefined {
    const identity = this.#choice?.identity;
    return identity && isCurrent(identity.leaf, this.#clock.now()) ? identity : undefined;
  }

  #read(versionId: string | undefined, signal?: AbortSignal): Promise<Identity> {
    const timeoutMs = this.#held() ? Math.min(FALLBACK_READ_MS, this.#timeoutMs) : this.#timeoutMs;
    const version = versionId === undefined ? {} : { VersionId: versionId };
    return this.#reads.run(versionId ?? "", (shared) => this.#source.load(version, timeoutMs, shared), signal);
  }
}
