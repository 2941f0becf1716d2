import { expect, test } from "vitest";
import { Semaphore } from "../../../lambda/core/async/semaphore.js";
import { withTimeout } from "../../../lambda/core/async/timeout.js";
import { VirtualClock } from "../../support/virtual-clock.js";

const SLOW_MS = 1000;

/** A semaphore with one permit, whose last work took `SLOW_MS`. */
async function afterSlowWork(maxProbes) {
  const clock = new VirtualClock();
  const semaphore = new Semaphore(clock, 1, maxProbes);

  /** Runs work that ends early if its deadline passes, and says how far it got. */
  async function call({ workMs, timeoutMs }) {
    let outcome = "not started";
    const work = (signal) =>
      new Promise((resolve, reject) => {
        outcome = "cut off";
        clock.after(workMs, resolve);
        signal.addEventListener("abort", () => reject(signal.reason));
      });
    const limit = { timeoutMs, stage: "api", service: "D1" } as const;
    return withTimeout(clock, limit, (signal, deadline) => semaphore.run(deadline, () => work(signal))).then(
      () => "done",
      () => outcome,
    );
  }

  /** Makes the calls at once, so that all but the first queue. */
  const callAll = (...calls) => clock.run(Promise.all(calls.map(call)));
  await callAll({ workMs: SLOW_MS, timeoutMs: 10 * SLOW_MS });
  return callAll;
}

test("a probe that has ended makes room for the next", async () => {
  const callAll = await afterSlowWork(1);
  const slow = { workMs: SLOW_MS, timeoutMs: 10 * SLOW_MS };
  const probe = { workMs: 10, timeoutMs: 1.5 * SLOW_MS };
  expect(await callAll(slow, probe)).toEqual(["done", "done"]);
  expect(await callAll(slow, probe)).toEqual(["done", "done"]);
});

test("work that was cut off does not make a waiter with too little time look likely to finish", async () => {
  const callAll = await afterSlowWork(0);
  const outcomes = await callAll({ workMs: SLOW_MS, timeoutMs: 100 }, { workMs: SLOW_MS, timeoutMs: 500 });
  expect(outcomes).toEqual(["cut off", "not started"]);
});

test("work that finished quickly does let that waiter start", async () => {
  const callAll = await afterSlowWork(0);
  const outcomes = await callAll({ workMs: 100, timeoutMs: 200 }, { workMs: 100, timeoutMs: 500 });
  expect(outcomes).toEqual(["done", "done"]);
});
