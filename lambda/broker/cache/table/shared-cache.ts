import { randomUUID } from "node:crypto";
import { type Clock, isWithin, sleep } from "../../../core/async/clock.js";
import { MAX_RETRY_BACK_OFF_MS, retryBackOffMs } from "../../../core/async/hedge.js";
import { withTimeout } from "../../../core/async/timeout.js";
import { D1BrokerError } from "../../../core/errors.js";
import { REPLY_RESERVE_MS } from "../../../core/lambda-context.js";
import { errorName } from "../../../core/untrusted-input.js";
import type { Call } from "../../shared/call.js";
import type { Telemetry } from "../../shared/telemetry.js";
import { type Decision, decide, type TokenRequirements } from "../decision.js";
import { merge, type RenewalState, withRejection } from "../renewal-state.js";
import { decodeItem, encodeItem, type SharedItem } from "./shared-item.js";

/** An item as it was read. */
export interface TableRow {
  readonly content?: string;
  /** Writes the item if nobody has since this read, and says whether it did. */
  replace(content: string, signal: AbortSignal): Promise<boolean>;
}

export interface TokenTable {
  read(id: string, signal: AbortSignal): Promise<TableRow>;
}

export interface SharedCacheParts {
  /** Loads the table's client. Loading code is not the table being slow, so it has no timeout. */
  readonly openTable: () => Promise<TokenTable>;
  readonly id: string;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
}

/** The local state merged with the table's, and the decision that follows from it. */
export interface SharedDecision {
  readonly state: RenewalState;
  readonly decision: Decision;
}

const LEASE_MS = 4000;

/** Generous, because a cold environment's first request is slow, and a timeout costs an extra token exchange. */
const TABLE_TIMEOUT_MS = 2000;

const PUBLISH_ATTEMPTS = 4;

/**
 * A renewal that hung uses up the deadline. Its failure is still published, in half of the time reserved for the reply.
 */
const PUBLISH_SLACK_MS = REPLY_RESERVE_MS / 2;

/** Circuit breaker: after a failure the table is skipped for this long, so that it does not slow every invocation. */
const CIRCUIT_OPEN_MS = 10_000;

/** The share of an invocation's time that may be spent on the table. The rest is kept for renewing without it. */
const WAITING_SHARE = 0.65;

/** Lets execution environments share one token and one back-off. If the table fails, each works without it. */
export class SharedCache {
  readonly #parts: SharedCacheParts;
  readonly #holder = randomUUID();
  #table?: Promise<TokenTable>;
  #failedAtMs = Number.NEGATIVE_INFINITY;

  constructor(parts: SharedCacheParts) {
    this.#parts = parts;
  }

  /**
   * Decides from the shared state, and waits while another environment holds the lease. "renew" means that this one has
   * taken the lease, or that the table failed or took too long.
   */
  async decideOrWait(known: RenewalState, required: TokenRequirements, call: Call): Promise<SharedDecision> {
    const { clock } = this.#parts;
    const stopAtMs = clock.now() + (call.deadlineMs - clock.now()) * WAITING_SHARE;
    let state = known;
    const decision = await this.#withCircuitBreaker(call, async (): Promise<Decision | undefined> => {
      let polls = 0;
      while (clock.now() + MAX_RETRY_BACK_OFF_MS < stopAtMs) {
        const { item, write } = await this.#read(call, stopAtMs);
        state = withRejection(merge(state, item.state), required.rejection);
        const nowMs = clock.now();
        const next = decide(state, required, nowMs);
        const { lease } = item;
        const isLeasedByOther = lease && lease.holder !== this.#holder && isWithin(nowMs, lease.atMs, LEASE_MS);

        if (next.action === "renew" && !isLeasedByOther) {
          const gotLease = await write({ state, lease: { holder: this.#holder, atMs: nowMs } });
          if (gotLease) return next;
          continue;
        }
        const isRejectionNew = state.token?.rejected && !item.state.token?.rejected;
        if (isRejectionNew) {
          const wasWritten = await write({ state, lease });
          if (!wasWritten) continue;
        }
        if (next.action !== "renew") return next;
        const { fallback } = next;
        const canServeMeanwhile = fallback !== undefined && fallback.sha256 !== required.rejection?.sha256;
        if (canServeMeanwhile) return { action: "serve", token: fallback };

        polls++;
        // Halving the jitter keeps each pause within the maximum that the loop allows for.
        await sleep(clock, retryBackOffMs(polls, clock.jitter() / 2));
      }
      return undefined;
    });
    return { state, decision: decision ?? decide(state, required, clock.now()) };
  }

  /** The shared state, if the table answers. */
  peek(call: Call): Promise<RenewalState | undefined> {
    return this.#withCircuitBreaker(call, async () => (await this.#read(call, call.deadlineMs)).item.state);
  }

  /** Stores the result of a renewal and releases the lease. */
  async publish(state: RenewalState, call: Call): Promise<void> {
    const stopAtMs = call.deadlineMs + PUBLISH_SLACK_MS;
    await this.#withCircuitBreaker(call, async () => {
      for (let attempt = 0; attempt < PUBLISH_ATTEMPTS; attempt++) {
        const { item, write } = await this.#read(call, stopAtMs);
        const lease = item.lease?.holder === this.#holder ? undefined : item.lease;
        const wasWritten = await write({ state: merge(state, item.state), lease });
        if (wasWritten) return;
      }
    });
  }

  /** Reads the item and writes it back, even while the table is being skipped. Returns why that failed, if it did. */
  async probe(call: Call): Promise<string | undefined> {
    try {
      const { item, write } = await this.#read(call, call.deadlineMs);
      // A write that loses to another environment's has shown the permission too.
      await write(item);
      return undefined;
    } catch (error) {
      return this.#openCircuit(call, error);
    }
  }

  async #read(call: Call, stopAtMs: number) {
    const { openTable, id, clock } = this.#parts;
    const limited = <T>(work: (signal: AbortSignal) => Promise<T>) => {
      const timeoutMs = Math.min(TABLE_TIMEOUT_MS, stopAtMs - clock.now());
      return withTimeout(clock, { timeoutMs, stage: "cache", service: "DynamoDB" }, work);
    };
    this.#table ??= openTable();
    const table = await this.#table;
    const row = await limited((signal) => table.read(id, signal));

    const decoded = row.content === undefined ? { state: {} } : decodeItem(id, row.content, clock.now());
    if (decoded === "newer") {
      throw new D1BrokerError({ code: "INTERNAL", stage: "cache", reason: "The item is in a later release's format." });
    }
    if (decoded === "corrupt") this.#reportFailure(call, "The item is corrupt and will be replaced.");
    const item: SharedItem = decoded === "corrupt" ? { state: {} } : decoded;
    return { item, write: (next: SharedItem) => limited((signal) => row.replace(encodeItem(id, next), signal)) };
  }

  async #withCircuitBreaker<T>(call: Call, work: () => Promise<T>): Promise<T | undefined> {
    const { clock } = this.#parts;
    if (isWithin(clock.now(), this.#failedAtMs, CIRCUIT_OPEN_MS)) return undefined;
    try {
      return await work();
    } catch (error) {
      this.#openCircuit(call, error);
      return undefined;
    }
  }

  /** Returns the reason that it logged. */
  #openCircuit(call: Call, error: unknown): string {
    const reason = error instanceof D1BrokerError ? error.reason : errorName(error);
    this.#failedAtMs = this.#parts.clock.now();
    this.#reportFailure(call, reason);
    return reason;
  }

  #reportFailure(call: Call, reason: string): void {
    this.#parts.telemetry.metric("SharedCacheFailures");
    this.#parts.telemetry.log("warn", "shared cache failed", call, { reason });
  }
}
