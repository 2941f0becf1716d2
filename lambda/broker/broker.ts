import { isWithin, secondsLeft } from "../core/async/clock.js";
import { D1BrokerError } from "../core/errors.js";
import { type DiagnoseReply, diagnoseReply, FORCED_EXCHANGE_INTERVAL_MS, type TrialReply } from "../core/protocol.js";
import type { SharedCache } from "./cache/table/shared-cache.js";
import { TokenCache } from "./cache/token-cache.js";
import { runTrial } from "./diagnostics/certificate-trial.js";
import type { BrokerParts } from "./oauth/parts.js";
import { issueToken } from "./oauth/token-issuer.js";
import { attemptTimeoutMs, type Call } from "./shared/call.js";

/** A diagnosis makes token exchanges, so its result is cached for a while, for each version of the secret. */
interface RecentDiagnosis {
  readonly versionId: string | undefined;
  readonly atMs: number;
  readonly reply: Promise<DiagnoseReply>;
}

/** An import makes up to three trials. They are never cached, because a stale result could promote a bad version. */
const MAX_TRIALS_PER_INTERVAL = 9;

/** What an execution environment keeps between invocations. */
export class Broker {
  readonly tokens: TokenCache;
  readonly #parts: BrokerParts;
  readonly #shared?: SharedCache;
  #diagnosis?: RecentDiagnosis;
  #trialsAtMs: number[] = [];

  constructor(parts: BrokerParts, shared?: SharedCache) {
    const { clock, telemetry } = parts;
    const { renewBeforeMs } = parts.settings;
    const issue = (call: Call, lastVersionId?: string) => issueToken(parts, call, lastVersionId);
    this.#parts = parts;
    this.#shared = shared;
    this.tokens = new TokenCache({ issue, clock, telemetry, renewBeforeMs, shared });
  }

  /** Checks each stage, with one exchange for each key. Within the rate limit it returns the cached result. */
  async diagnose(call: Call): Promise<DiagnoseReply> {
    const { certificates, clock, telemetry } = this.#parts;
    const [{ diagnose }, { servingStatus }, { checkTable }] = await Promise.all([
      import("./diagnostics/diagnose.js"),
      import("./diagnostics/serving-status.js"),
      import("./diagnostics/table-check.js"),
    ]);
    const reading = certificates.source.fetch({}, attemptTimeoutMs(call, clock));
    const versionId = await reading.then(
      (value) => value.VersionId,
      () => undefined,
    );
    const last = this.#diagnosis;
    const nowMs = clock.now();
    if (last && last.versionId === versionId) {
      const retryAfterSeconds = secondsLeft(nowMs, last.atMs, FORCED_EXCHANGE_INTERVAL_MS);
      if (retryAfterSeconds > 0) return { ...(await last.reply), retryAfterSeconds };
    }

    const diagnosing = diagnose(this.#parts, reading, call).then((found) =>
      servingStatus(this.#parts, this.tokens, { ...found, versionId }, call),
    );
    const reply = Promise.all([diagnosing, checkTable(this.#shared, call)]).then(([{ checks, serving }, table]) => {
      const result = { ...diagnoseReply([...checks, ...table], nowMs), serving, secretVersionId: versionId };
      telemetry.log("info", "diagnosed", call, result);
      return result;
    });
    this.#diagnosis = { versionId, atMs: nowMs, reply };
    return reply;
  }

  /** Tries an exchange with one version of the secret, and leaves the cached token in service. */
  async tryCertificate(versionId: string, call: Call): Promise<TrialReply> {
    const nowMs = this.#parts.clock.now();
    const recent = this.#trialsAtMs.filter((atMs) => isWithin(nowMs, atMs, FORCED_EXCHANGE_INTERVAL_MS));
    if (recent.length >= MAX_TRIALS_PER_INTERVAL) {
      const retryAfterSeconds = secondsLeft(nowMs, Math.min(...recent), FORCED_EXCHANGE_INTERVAL_MS);
      const reason = `${recent.length} certificates have been tried in the last 30 s.`;
      const fix = "Wait, then retry.";
      throw new D1BrokerError({ code: "RATE_LIMITED", stage: "request", reason, fix, retryAfterSeconds });
    }
    this.#trialsAtMs = [...recent, nowMs];
    const reply = await runTrial(this.#parts, versionId, call);
    const mayHaveIssuedToken = reply.accepted || reply.error.stage === "exchange";
    if (mayHaveIssuedToken) await this.tokens.recordTrial(call);
    return reply;
  }
}
