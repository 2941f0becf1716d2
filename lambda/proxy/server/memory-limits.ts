import { systemClock as clock, sleep } from "../../core/async/clock.js";
import { Semaphore } from "../../core/async/semaphore.js";

const KIB = 1024;
const MIB = 1024 * KIB;

/** The limit on calls already bounds what is under `freeBytes`, so large messages never crowd out small ones. */
const BODIES = { freeBytes: 8 * KIB, budgetBytes: 16 * MIB };
const REPLIES = { freeBytes: 64 * KIB, budgetBytes: 24 * MIB };

const POLL_MS = 20;

export type MemoryLease = ReturnType<ReturnType<typeof limitMemory>>;

/** Bounds the bytes that calls hold. It returns the function that starts one call's lease. */
export function limitMemory() {
  const [bodies, replies] = [new Semaphore(clock, BODIES.budgetBytes), new Semaphore(clock, REPLIES.budgetBytes)];
  // Half-read replies could fill the budget and wait for each other, so one at a time may exceed it.
  const overdraft = new Semaphore(clock, 1);

  return () => {
    const releases: (() => void)[] = [];
    let [bodyBytes, replyBytes, isOver] = [BODIES.freeBytes, REPLIES.freeBytes, false];
    function take(semaphore: Semaphore, permits: number): boolean {
      const release = isOver ? undefined : semaphore.tryAcquire(permits);
      return release !== undefined && releases.push(release) > 0;
    }
    function growReply(bytes: number): boolean {
      if (bytes > replyBytes && take(replies, bytes - replyBytes)) replyBytes = bytes;
      if (bytes > replyBytes && take(overdraft, 1)) replyBytes = Number.POSITIVE_INFINITY;
      return bytes <= replyBytes;
    }
    async function waitForRoom(bytes: number): Promise<void> {
      while (!isOver && !growReply(bytes)) await sleep(clock, POLL_MS);
    }
    return {
      /** Whether a request's body may grow to this size. */
      reserveBody(bytes: number): boolean {
        if (bytes > bodyBytes && take(bodies, bytes - bodyBytes)) bodyBytes = bytes;
        return bytes <= bodyBytes;
      },
      /** D1 has carried the request out, so a reply that does not fit is not refused. It waits until there is room. */
      reserveReply: (bytes: number) => (growReply(bytes) ? undefined : waitForRoom(bytes)),
      release(): void {
        isOver = true;
        for (const release of releases.splice(0)) release();
      },
    };
  };
}
