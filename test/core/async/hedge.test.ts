import { expect, test } from "vitest";
import { retry } from "../../../lambda/core/async/hedge.js";
import { VirtualClock } from "../../support/virtual-clock.js";

const HEDGE_DELAY_MS = 100;

/** Hedges attempts that take these times. It gives the winner's number, and each attempt's signal. */
async function race(durationsMs) {
  const clock = new VirtualClock();
  const signals = [];
  const policy = { hedgeDelayMs: HEDGE_DELAY_MS, maxAttempts: durationsMs.length };
  const winner = await clock.run(
    retry(clock, policy, async (signal, attempt) => {
      signals.push(signal);
      await clock.sleep(durationsMs[attempt - 1]);
      return attempt;
    }),
  );
  return { winner, aborted: signals.map((signal) => signal.aborted) };
}

test("when the first attempt wins, its hedges are aborted and it is not", async () => {
  const { winner, aborted } = await race([250, 1000, 1000]);
  expect(winner).toBe(1);
  expect(aborted).toEqual([false, true, true]);
});

test("when a hedge wins, the attempts before and after it are aborted", async () => {
  const { winner, aborted } = await race([1000, 150, 1000]);
  expect(winner).toBe(2);
  expect(aborted).toEqual([true, false, true]);
});

test("a hedge that gives way to a newer one is aborted too", async () => {
  const { winner, aborted } = await race([1000, 1000, 1000, 50]);
  expect(winner).toBe(4);
  expect(aborted).toEqual([true, true, true, false]);
});
