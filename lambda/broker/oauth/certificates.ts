import type { Clock } from "../../core/async/clock.js";
import { asBrokerError, type D1BrokerError } from "../../core/errors.js";
import { type Identity, isCurrent } from "../../core/identity/identity.js";
import { FALLBACK_READ_MS, type IdentitySource } from "../../core/identity/identity-source.js";
import { STAGE } from "../../core/identity/stages.js";
import { attemptTimeoutMs, type Call } from "../shared/call.js";
import { MIN_ATTEMPT_MS } from "./retry-policy.js";

export interface ChosenIdentity {
  readonly identity: Identity;
  /** Set when this is not the secret's current version: why that could not be used. */
  readonly insteadOf?: D1BrokerError;
}

/** The secret was read, and its content is the trouble. Another version may then be better. */
function isBadContent({ code, upstreamStatus }: D1BrokerError): boolean {
  const unusable = code === "IDENTITY_INVALID" || code === "IDENTITY_MISSING" || code === "CERTIFICATE_NOT_CURRENT";
  return unusable && upstreamStatus === undefined;
}

/** Which version of the secret to present. "Good" means that D1 has issued a token to it, not that it parses. */
export class Certificates {
  readonly source: IdentitySource;
  /** The identity that D1 last issued a token to. */
  accepted?: Identity;
  readonly #clock: Clock;

  constructor(source: IdentitySource, clock: Clock) {
    this.source = source;
    this.#clock = clock;
  }

  /** The current version, read anew, or the best stand-in if it cannot be used at all. */
  async preferred(call: Call, lastVersionId: string | undefined): Promise<ChosenIdentity> {
    const accepted = this.#stillAccepted();
    const patientMs = call.deadlineMs - this.#clock.now() - MIN_ATTEMPT_MS;
    const withFallbackMs = call.hurried ? FALLBACK_READ_MS : attemptTimeoutMs(call, this.#clock);
    try {
      return { identity: await this.source.load({}, accepted ? Math.min(withFallbackMs, patientMs) : patientMs) };
    } catch (thrown) {
      const insteadOf = asBrokerError(thrown, "secret");
      if (accepted || isBadContent(insteadOf)) {
        for await (const identity of this.standIns(call, lastVersionId)) return { identity, insteadOf };
      }
      throw insteadOf;
    }
  }

  /** The last accepted identity, the one that the fleet's token was got with, and the previous version. */
  async *standIns(call: Call, lastVersionId: string | undefined): AsyncGenerator<Identity> {
    const accepted = this.#stillAccepted();
    if (accepted) yield accepted;
    const versions = [...(lastVersionId ? [{ VersionId: lastVersionId }] : []), { VersionStage: STAGE.previous }];
    for (const version of versions) {
      const identity = await this.source.load(version, attemptTimeoutMs(call, this.#clock)).catch(() => undefined);
      if (identity) yield identity;
    }
  }

  #stillAccepted(): Identity | undefined {
    return this.accepted && isCurrent(this.accepted.leaf, this.#clock.now()) ? this.accepted : undefined;
  }
}
