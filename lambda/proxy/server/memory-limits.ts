import { systemClock as clock } from "../../core/async/clock.js";
import { Semaphore } from "../../core/async/semaphore.js";
import type { Deadline } from "../../core/async/timeout.js";

const KIB = 1024;
const MIB = 1024 * KIB;

/** The limit on calls already bounds bodies this small, so large ones can never crowd them out. */
const SMALL_BODY_BYTES = 8 * KIB;
const BODY_BUDGET_BYTES = 16 * MIB;

/** How many replies may be over each size at once. */
const REPLY_TIERS = [
  { overBytes: 64 * KIB, permits: 16 },
  { overBytes: MIB, permits: 1 },
];

export type MemoryLease = ReturnType<ReturnType<typeof limitMemory>>;

/** Bounds the bytes that calls hold. It returns the function that starts one call's lease. */
export function limitMemory() {
  const bodies = new Semaphore(clock, BODY_BUDGET_BYTES);
  const tiers = REPLY_TIERS.map(({ overBytes, permits }) => ({ overBytes, semaphore: new Semaphore(clock, permits) }));

  return () => {
    const releases: (() => void)[] = [];
    let [bodyBytes, tier, isOver] = [SMALL_BODY_BYTES, 0, false];
    return {
      /** Whether a request's body may grow to this size. */
      reserveBody(bytes: number): boolean {
        if (bytes <= bodyBytes) return true;
        const release = isOver ? undefined : bodies.tryAcquire(bytes - bodyBytes);
        if (release) releases.push(release);
        bodyBytes = bytes;
        return Boolean(release);
      },
      /** D1 has carried the request out, so a reply that does not fit is not refused. It waits until there is room. */
      reserveReply(bytes: number, deadline: Deadline): Promise<unknown> | undefined {
        const next = tiers[tier];
        if (!next || bytes <= next.overBytes) return undefined;
        tier++;
        return next.semaphore.acquire(deadline).then((release) => (isOver ? release() : releases.push(release)));
      },
      release(): void {
        isOver = true;
        for (const release of releases.splice(0)) release();
      },
    };
  };
}
