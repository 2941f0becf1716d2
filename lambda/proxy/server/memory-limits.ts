import { systemClock as clock, sleep } from "../../core/async/clock.js";
import { Semaphore } from "../../core/async/semaphore.js";
import { tuneGarbageCollection } from "./garbage-collection.js";

const KIB = 1024;
const MIB = 1024 * KIB;

/**
 * The limit on calls already bounds what is under `freeBytes`, so a small message never waits for memory. It can still
 * wait for a connection, since a large reply keeps its own while it waits.
 */
const BODIES = { freeBytes: 8 * KIB, budgetBytes: 16 * MIB };
const REPLIES = { freeBytes: 64 * KIB, budgetBytes: 24 * MIB };

const POLL_MS = 20;

/** The budgets that all calls share. */
export class MemoryLimits {
  readonly bodies = new Semaphore(clock, BODIES.budgetBytes);
  readonly replies = new Semaphore(clock, REPLIES.budgetBytes);
  /** Half-read replies could fill their budget and wait for each other, so one at a time may exceed it. */
  readonly overdraft = new Semaphore(clock, 1);
  readonly countAllocation = tuneGarbageCollection();
}

/** One call's share of the budgets. */
export class MemoryLease {
  readonly #limits: MemoryLimits;
  readonly #releases: (() => void)[] = [];
  #bodyBytes = BODIES.freeBytes;
  #replyBytes = REPLIES.freeBytes;
  #hasOverdraft = false;
  #isReleased = false;

  constructor(limits: MemoryLimits) {
    this.#limits = limits;
  }

  /** Whether a request's body may grow to this size. */
  reserveBody(bytes: number): boolean {
    const more = bytes - this.#bodyBytes;
    if (more <= 0) return true;
    const fits = this.#take(this.#limits.bodies, more);
    if (fits) this.#bodyBytes = bytes;
    return fits;
  }

  /** D1 has carried the request out, so a reply that does not fit is not refused. It waits until there is room. */
  reserveReply(bytes: number): Promise<void> | undefined {
    const more = bytes - this.#replyBytes;
    if (more <= 0 || this.#isReleased) return undefined;
    const fits = this.#takeForReply(more);
    if (!fits) return sleep(clock, POLL_MS).then(() => this.reserveReply(bytes));
    this.#replyBytes = bytes;
    this.#limits.countAllocation(more);
    return undefined;
  }

  release(): void {
    this.#isReleased = true;
    for (const release of this.#releases.splice(0)) release();
  }

  /** Takes bytes from the budget, or else the right to exceed it. */
  #takeForReply(bytes: number): boolean {
    if (this.#hasOverdraft) return true;
    const fitsBudget = this.#take(this.#limits.replies, bytes);
    if (fitsBudget) return true;
    this.#hasOverdraft = this.#take(this.#limits.overdraft, 1);
    return this.#hasOverdraft;
  }

  #take(semaphore: Semaphore, permits: number): boolean {
    const release = this.#isReleased ? undefined : semaphore.tryAcquire(permits);
    if (release) this.#releases.push(release);
    return release !== undefined;
  }
}
