import { expect, test } from "vitest";
import { IDLE_TIMEOUT_MS } from "../../../lambda/core/network/idle-timeout.js";
import { createFleet } from "../../support/fleet.js";
import { failure, MINUTE, startStack, times } from "../../support/stack.js";
import { useVirtualClock } from "../../support/timing.js";

const LATENCIES = {
  even: () => 200,
  "of 50 or 350 ms": (random) => (random() < 0.5 ? 50 : 350),
  "with a long tail": (random) => 100 / (1 - random()) ** 0.5,
};

test.each(Object.keys(LATENCIES))("at twice the capacity with replies %s, few sent calls are cut off", async (name) => {
  const { clock, client, random } = await createFleet();
  const d1 = client({ maxConnections: 8, latencyMs: () => LATENCIES[name](random) });
  await clock.run(d1.fetch());
  // Eight connections carry 40 calls a second, and 80 come for 20 s.
  const call = async (index) => {
    await clock.sleep(index * 12.5);
    return d1.fetch("/card", { callTimeoutMs: 3000 }).catch((error) => (error.retryable ? "unsent" : "cut off"));
  };
  const outcomes = await clock.run(Promise.all(times(1600, call)));
  const [answered, cutOff] = [200, "cut off"].map((kind) => outcomes.filter((one) => one === kind).length);
  expect(answered).toBeGreaterThan(780);
  expect(cutOff / (answered + cutOff)).toBeLessThan(0.02);
});

test("one very slow reply does not keep the calls behind it from being sent", async () => {
  const { clock, client } = await createFleet();
  const latencies = [50, 2500];
  const d1 = client({ maxConnections: 1, latencyMs: () => latencies.shift() ?? 50 });
  await clock.run(d1.fetch());
  const calls = times(6, () => d1.fetch("/card", { callTimeoutMs: 3000 }));
  expect(await clock.run(Promise.all(calls))).toEqual(times(6, () => 200));
});

test("after D1 has been slow, a quick call that had to queue briefly is still sent", async () => {
  const { clock, client } = await createFleet();
  let latencyMs = 5000;
  const d1 = client({ maxConnections: 1, latencyMs: () => latencyMs });
  for (const _ of times(40, String)) await clock.run(d1.fetch());
  latencyMs = 50;
  const calls = times(6, () => d1.fetch("/card", { callTimeoutMs: 2000 }));
  expect(await clock.run(Promise.all(calls))).toEqual(times(6, () => 200));
});

/** Moving the client's clock while its timers stand is what a Lambda freeze looks like from inside. */
async function startFrozen(options) {
  const stack = await startStack();
  const clock = useVirtualClock();
  const d1 = stack.client({ now: clock.now, ...options });
  await d1.warmUp();
  return { ...stack, d1, clock, freeze: (ms) => clock.jump(ms) };
}

test("calls that were queued before a freeze are not sent after their deadline", async () => {
  const { d1, cardPath, emulator, freeze, servers } = await startFrozen({ maxConnections: 1 });
  servers.d1Server.once("request", () => freeze(10 * MINUTE));
  const first = d1.fetch(cardPath);
  const queued = times(3, () => failure(d1.fetch(cardPath, { method: "POST", body: "{}" })));
  expect((await first).status).toBe(200);
  expect(await Promise.all(queued)).toMatchObject(times(3, () => ({ code: "TIMEOUT", retryable: true })));
  expect(emulator.counts.apiCalls).toBe(1);
});

test("nor is a call that was frozen while it connected", async () => {
  const { d1, cardPath, emulator, freeze, servers } = await startFrozen();
  d1.close();
  servers.d1Server.once("connection", () => freeze(10 * MINUTE));
  const error = await failure(d1.fetch(cardPath, { method: "POST", body: "{}" }));
  expect(error.code).toBe("TIMEOUT");
  expect(error.retryable).toBe(true);
  // Had the POST been sent, it would reach D1 before this call.
  await d1.fetch(cardPath);
  expect(emulator.requests.map(({ method }) => method)).toEqual(["GET"]);
});

test("a connection whose reply is read after a freeze is not reused", async () => {
  const { d1, cardPath, emulator, freeze, servers } = await startFrozen();
  servers.d1Server.once("request", () => freeze(20_000));
  for (const _ of times(3, String)) await d1.fetch(cardPath);
  const [first, second, third] = emulator.requests.map(({ clientPort }) => clientPort);
  expect(first).not.toBe(second);
  expect(second).toBe(third);
});

test("when a slowdown has ended, a probe finds that out, and no queued call times out beside a free connection", async () => {
  const { clock, client } = await createFleet();
  let sent = 0;
  const d1 = client({ maxConnections: 16, latencyMs: () => (++sent <= 32 ? 3000 : 10) });
  const slow = times(16, () => d1.fetch().then(() => d1.fetch()));
  const quick = clock.sleep(3300).then(() => Promise.all(times(50, () => d1.fetch("/card", { callTimeoutMs: 4500 }))));
  expect((await clock.run(Promise.all([quick, ...slow])))[0]).toEqual(times(50, () => 200));
});

test("at the end of a burst's time, only the probe is cut off", async () => {
  const { clock, client } = await createFleet();
  const d1 = client({ maxConnections: 8, latencyMs: () => 400 });
  await clock.run(d1.fetch());
  const call = () =>
    d1.fetch("/card", { callTimeoutMs: 1000 }).catch((error) => (error.retryable ? "unsent" : "cut off"));
  const outcomes = await clock.run(Promise.all(times(100, call)));
  expect(outcomes.filter((outcome) => outcome === 200)).toHaveLength(16);
  expect(outcomes.filter((outcome) => outcome === "cut off")).toHaveLength(1);
});

test("a connection whose reply was merely slow is reused", async () => {
  const { d1, cardPath, emulator, servers, clock } = await startFrozen();
  servers.d1Server.once("request", () => clock.advance(IDLE_TIMEOUT_MS.default + 100));
  for (const _ of times(2, String)) await d1.fetch(cardPath);
  expect(new Set(emulator.requests.map(({ clientPort }) => clientPort)).size).toBe(1);
});
