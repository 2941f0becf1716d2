import { expect, test } from "vitest";
import { D1BrokerError } from "../../lambda/core/errors.js";
import { failure } from "../support/failure.js";
import { BAD_ROUTE, createFleet } from "../support/fleet.js";
import { MINUTE, times } from "../support/quantities.js";

const THROTTLED = new D1BrokerError({
  code: "BROKER_UNREACHABLE",
  stage: "invoke",
  reason: "Throttled.",
  upstreamError: "TooManyRequestsException",
});

/** A client that has made one call. `timed` gives a promise's result and how long it took on the virtual clock. */
async function start(options = {}) {
  const fleet = await createFleet({ maxEnvironments: 1, ...options });
  const { clock } = fleet;
  const d1 = fleet.client();
  await clock.run(d1.fetch());
  const expiresAtMs = Date.parse((await d1.tokens.get({})).expiresAt);
  const leave = (seconds) => clock.jump(expiresAtMs - seconds * 1000 - clock.now());
  async function timed(promise) {
    const startMs = clock.now();
    return [await clock.run(promise), clock.now() - startMs];
  }
  return { ...fleet, d1, leave, timed };
}

test("one stray 401 while the token endpoint is down costs no later call", async () => {
  const { d1, client, clock, faults } = await start();
  faults.d1 = () => ({ status: 503 });
  expect(await clock.run(d1.fetch(BAD_ROUTE))).toBe(401);
  expect(await clock.run(Promise.all([d1.fetch(), client().fetch()]))).toEqual([200, 200]);
});

test("when D1 has ended the client's token and the broker's newer one, the call still succeeds", async () => {
  const { d1, clock, leave, invoke, issued, revoked } = await start();
  leave(440);
  await clock.run(invoke({ action: "refresh" }));
  leave(400);
  for (const token of issued.keys()) revoked.add(token);
  expect(await clock.run(d1.fetch())).toBe(200);
  expect(issued.size).toBe(3);
});

test("two minutes of Invoke throttling around a token's end fail no call", async () => {
  const { d1, clock, faults, leave } = await start();
  for (let left = 400; left > -100; left -= 10) {
    leave(left);
    faults.invoke = left <= 70 && left > -50 ? THROTTLED : undefined;
    expect(await clock.run(d1.fetch())).toBe(200);
  }
});

test("early asks start at about five minutes, are few, and hold a call up for a moment at most", async () => {
  const { d1, clock, faults, leave, timed, events } = await start();
  faults.invoke = "hang";
  const askedAt = [];
  for (let left = 400; left > 60; left--) {
    leave(left);
    events.length = 0;
    const [status, ms] = await timed(d1.fetch());
    expect(status).toBe(200);
    expect(ms).toBeLessThanOrEqual(300);
    expect(clock.pendingTimers).toBe(0);
    if (events.length) askedAt.push(left);
  }
  expect(askedAt[0]).toSatisfy((left) => left >= 279 && left <= 300);
  expect(askedAt.length).toBeOneOf([3, 4]);
});

test("a token prefetch runs in parallel with the request", async () => {
  const { d1, invoke, clock, leave, timed, events } = await start();
  leave(250);
  await clock.run(invoke({ action: "refresh" }));
  expect(await timed(d1.fetch())).toEqual([200, 50]);
  expect(events.at(-1).renewAhead).toBe(true);
});

test("with a token to fall back on, a hanging broker is given 1 s", async () => {
  const { d1, faults, leave, timed } = await start();
  faults.invoke = "hang";
  leave(50);
  expect(await timed(d1.fetch())).toEqual([200, 1050]);
});

test.each([
  ["secret", "hang", 1100],
  ["invoke", "hang", 3600],
  ["invoke", THROTTLED, 200],
])("one lost request to %s (%s) costs a cold call under %i ms more", async (service, fault, limitMs) => {
  const { client, clock, faults, timed } = await start();
  faults[service] = fault;
  clock.after(5, () => delete faults[service]);
  const [status, ms] = await timed(client().fetch());
  expect(status).toBe(200);
  expect(ms - 70).toBeLessThan(limitMs);
});

test("a broker that is only slow is waited for, with one exchange", async () => {
  const { client, clock, faults, leave, counts } = await start();
  leave(0);
  faults.kms = "hang";
  clock.after(5000, () => delete faults.kms);
  expect(await clock.run(client().fetch())).toBe(200);
  expect(counts.d1).toBe(2);
});

test.each([
  ["invoke", "invoke"],
  ["secret", "secret"],
])("the call's deadline covers a hanging %s, and says that nothing was carried out", async (service, stage) => {
  const { client, faults, timed, clock } = await start();
  faults[service] = "hang";
  const [error, ms] = await timed(failure(client().fetch("/card", { callTimeoutMs: 5000 })));
  expect(error).toMatchObject({ code: "TIMEOUT", stage, retryable: true });
  expect(ms).toBe(5000);
  expect(error.reason).toContain("not carried out");
  expect(clock.pendingTimers).toBe(0);
});

test("the deadline spans the retry after a 401, and knows whether that has been sent", async () => {
  const fates = [];
  // The 401 comes at 50 ms, the new token at 100 ms, and the second answer at 150 ms.
  for (const callTimeoutMs of [0, 25, 75, 125]) {
    const { d1, revoked, timed } = await start();
    revoked.add(d1.sent[0]);
    const [error, ms] = await timed(failure(d1.fetch("/card", { callTimeoutMs })));
    fates.push({ code: error.code, ms, retryable: error.retryable, reason: error.reason });
  }
  const unsent = { code: "TIMEOUT", retryable: true, reason: expect.not.stringContaining("may have carried out") };
  const sent = { code: "TIMEOUT", retryable: false, reason: expect.stringContaining("may have carried out") };
  expect(fates).toEqual([
    { ...unsent, ms: 0 },
    { ...sent, ms: 25 },
    { ...unsent, ms: 75 },
    { ...sent, ms: 125 },
  ]);
});

test("a client in use for an hour makes few invocations, and the fleet at most eight exchanges", async () => {
  const { d1, clock, invoke, events, counts } = await start();
  for (const step of times(360, (index) => index)) {
    if (step % 12 === 0) await clock.run(invoke({ action: "refresh" }));
    await clock.run(d1.fetch());
    clock.jump(MINUTE / 6);
  }
  expect(events.filter(({ action }) => !action).length).toBeLessThanOrEqual(9);
  expect(counts.d1).toBeLessThanOrEqual(8);
});
