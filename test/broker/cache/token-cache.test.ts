import { describe, expect, test } from "vitest";
import { tokenSha256 } from "../../../lambda/core/access-token.js";
import { failure } from "../../support/failure.js";
import { MINUTE, times } from "../../support/quantities.js";
import { awsError, createSimulation } from "../../support/simulation.js";

const REFRESH = { action: "refresh" };
const refusal = () => ({ status: 400 });
const report = (token) => ({ rejectedTokenSha256: tokenSha256(token.accessToken) });

async function start(options = {}) {
  const simulation = await createSimulation(options);
  const invoke = simulation.environment();
  const { clock } = simulation;
  const call = (event = {}) => clock.run(invoke(event));
  /** Moves to the moment when a token has this many seconds left. */
  const leave = (token, seconds) => clock.jump(Date.parse(token.expiresAt) - seconds * 1000 - clock.now());
  return { ...simulation, invoke, call, leave };
}

describe("timing", () => {
  test("concurrent calls share one exchange, and leave no timer behind", async () => {
    const { clock, invoke, counts } = await start();
    const tokens = await clock.run(Promise.all(times(50, () => invoke())));
    expect(new Set(tokens.map((token) => token.accessToken)).size).toBe(1);
    expect(counts).toMatchObject({ kms: 1, secret: 1, d1: 1 });
    expect(clock.pendingTimers).toBe(0);
  });

  test("a renewal takes two round trips, because the secret is read beside the signing", async () => {
    const { clock, call } = await start();
    const startMs = clock.now();
    const token = await call();
    expect(clock.now() - startMs).toBe(40);
    expect(Date.parse(token.expiresAt)).toBe(startMs + 20 + 900_000);
  });

  test.each([
    [900, {}, 60],
    [900, { minValiditySeconds: 600 }, 600],
    [900, { minValiditySeconds: 5 }, 5],
    [90, {}, 6],
    [3600, {}, 60],
  ])("a token of %i s is served to %j down to %i s", async (expiresIn, event, seconds) => {
    const { call, leave } = await start({ expiresIn });
    const token = await call();
    leave(token, seconds);
    expect(await call(event)).toEqual(token);
    leave(token, seconds - 0.001);
    expect(await call(event)).not.toEqual(token);
  });

  test("a clock that ticks over the minimum during a call gives a token, not TOKEN_TOO_SHORT", async () => {
    for (const ticks of times(8, Number)) {
      const { clock, call, leave } = await start();
      leave(await call(), 300 + ticks / 1000);
      const { now } = clock;
      clock.now = () => clock.jump(1) ?? now();
      expect((await call({ minValiditySeconds: 300, ...report({ accessToken: "another" }) })).tokenType).toBe("Bearer");
    }
  });

  test("a minimum of zero does not get an expired token", async () => {
    const { call, leave } = await start();
    const token = await call();
    leave(token, 0);
    expect(await call({ minValiditySeconds: 0 })).not.toEqual(token);
  });

  test("a minimum that no token can meet is refused without an exchange each", async () => {
    const { call, counts } = await start({ expiresIn: 120 });
    for (const _ of times(5, String))
      expect((await failure(call({ minValiditySeconds: 300 }))).code).toBe("TOKEN_TOO_SHORT");
    expect(counts.d1).toBe(1);
  });

  test.each([
    [{}, 450],
    [{ D1_RENEW_BEFORE_SECONDS: "780" }, 780],
  ])("with %j refresh renews under %i s, and never replies with the token", async (variables, seconds) => {
    const { call, leave } = await start({ variables });
    const token = await call();
    leave(token, seconds);
    expect(await call(REFRESH)).toEqual({ renewed: false, expiresAt: token.expiresAt });
    leave(token, seconds - 1);
    expect(await call(REFRESH)).toEqual({ renewed: true, expiresAt: (await call()).expiresAt });
  });

  test("a caller that asks ahead gets a renewal that is due, and waits for a failing one only once", async () => {
    const { clock, call, leave, faults, counts } = await start();
    const first = await call();
    expect(await call({ renewAhead: true })).toEqual(first);
    leave(first, 290);
    const second = await call({ renewAhead: true });
    expect(second).not.toEqual(first);
    faults.d1 = "hang";
    leave(second, 290);
    for (const _ of times(3, String)) {
      expect(await call({ renewAhead: true })).toEqual(second);
      clock.jump(MINUTE);
    }
    expect(counts.d1).toBe(3);
  });

  test.each([1, 2, 3])("over an hour with a schedule every %i minutes, no caller waits", async (minutes) => {
    const { clock, call, counts } = await start();
    for (let second = 0; second < 3600; second++) {
      if (second % (minutes * 60) === 0) await call(REFRESH);
      const invokedAtMs = clock.now();
      const token = await call();
      expect(clock.now()).toBe(invokedAtMs);
      expect(Date.parse(token.expiresAt) - invokedAtMs).toBeGreaterThanOrEqual(MINUTE);
      clock.jump(1000);
    }
    expect(counts.d1).toBeGreaterThanOrEqual(4);
    expect(counts.d1).toBeLessThanOrEqual(8);
  });
});

describe("failed renewal", () => {
  test("the held token is served down to 10 s, unless the caller stated more", async () => {
    const { call, leave, faults, metrics } = await start();
    const token = await call();
    faults.d1 = refusal;
    leave(token, 11);
    expect(await call()).toEqual(token);
    expect(metrics).toContain("ServedAfterFailure");
    expect((await failure(call({ minValiditySeconds: 30 }))).code).toBe("D1_REFUSED");
    leave(token, 9.9);
    expect((await failure(call())).code).toBe("D1_REFUSED");
  });

  test("a back-off does not outlast the held token", async () => {
    const { call, leave, faults } = await start();
    const token = await call();
    faults.d1 = () => ({ status: 503, headers: { "retry-after": "60" } });
    leave(token, 20);
    expect(await call()).toEqual(token);
    faults.d1 = undefined;
    leave(token, 9);
    expect(await call()).not.toEqual(token);
  });

  test.each(["kms", "d1"])("with a usable token, a refresh gives up on %s within 3 s", async (service) => {
    const { clock, call, leave, faults } = await start();
    leave(await call(), 400);
    faults[service] = "hang";
    const startMs = clock.now();
    expect((await failure(call(REFRESH))).code).toBe("TIMEOUT");
    expect(clock.now() - startMs).toBeLessThanOrEqual(3000);
  });

  test("those 3 s are enough to renew without Secrets Manager", async () => {
    const { call, leave, faults } = await start();
    leave(await call(), 400);
    faults.secret = "hang";
    expect((await call(REFRESH)).renewed).toBe(true);
  });

  test("is remembered for a growing time, which a success resets", async () => {
    const { clock, call, faults, counts } = await start();
    faults.d1 = refusal;
    for (const [index, seconds] of [2, 4, 8, 16, 30, 30].entries()) {
      expect((await failure(call())).retryAfterSeconds).toBe(seconds);
      clock.jump(seconds * 1000 - 1);
      await failure(call());
      expect(counts.kms).toBe(index + 1);
      clock.jump(1);
    }
    faults.d1 = undefined;
    await call();
    faults.d1 = refusal;
    clock.jump(15 * MINUTE);
    expect((await failure(call())).retryAfterSeconds).toBe(2);
  });

  test("a remembered error carries the caller's correlation id and names the one that D1 saw", async () => {
    const { call, faults } = await start();
    faults.d1 = refusal;
    await failure(call({ correlationId: "first" }));
    const error = await failure(call({ correlationId: "second" }));
    expect(error).toMatchObject({ correlationId: "second", reason: expect.stringContaining("correlation id first") });
  });

  test.each([
    ["45", 45],
    ["86400", 60],
  ])("Retry-After %s is honoured for %i s", async (header, seconds) => {
    const { clock, call, faults, counts } = await start();
    faults.d1 = () => ({ status: 429, headers: { "retry-after": header } });
    await failure(call());
    faults.d1 = undefined;
    clock.jump(seconds * 1000 - 1);
    await failure(call());
    expect(counts.d1).toBe(1);
    clock.jump(1);
    expect((await call()).tokenType).toBe("Bearer");
  });

  test("a clock set back does not stretch the back-off", async () => {
    const { clock, call, faults } = await start();
    faults.kms = awsError("DisabledException");
    await failure(call());
    faults.kms = undefined;
    clock.jump(-60 * MINUTE);
    expect((await call()).tokenType).toBe("Bearer");
  });

  test.each([600, 2000, 3100, 6500])(
    "with %i ms left of the invocation, the answer comes before Lambda's timeout",
    async (ms) => {
      const { clock, invoke, faults } = await start();
      faults.d1 = "hang";
      const startMs = clock.now();
      await failure(clock.run(invoke({}, ms)));
      expect(clock.now() - startMs).toBeLessThanOrEqual(ms - 500);
    },
  );

  test.each([
    ["kms", "sign"],
    ["secret", "secret"],
    ["d1", "exchange"],
  ])("%s hanging for good is answered before the timeout, naming the stage %s", async (service, stage) => {
    const { clock, call, faults } = await start();
    faults[service] = "hang";
    const startMs = clock.now();
    expect(await failure(call())).toMatchObject({ code: "TIMEOUT", stage, retryable: true });
    expect(clock.now() - startMs).toBeLessThanOrEqual(9500);
    expect(clock.pendingTimers).toBe(0);
  });
});

describe("a rejected token", () => {
  test("is replaced once for ten reports", async () => {
    const { clock, invoke, call, counts } = await start();
    const token = await call();
    const replies = [
      ...(await clock.run(Promise.all(times(9, () => invoke(report(token)))))),
      await call(report(token)),
    ];
    expect(replies.map((reply) => reply.accessToken)).not.toContain(token.accessToken);
    expect(counts.d1).toBe(2);
  });

  test("that is not the held one changes nothing", async () => {
    const { call } = await start();
    const token = await call();
    expect(await call(report({ accessToken: "another" }))).toEqual(token);
  });

  test("is replaced at most once in 30 s, and meanwhile served to everyone", async () => {
    const { clock, call, counts, metrics } = await start();
    const second = await call(report(await call()));
    expect(await call(report(second))).toEqual(second);
    clock.jump(29_999);
    expect(await call()).toEqual(second);
    expect(await call(REFRESH)).toEqual({ renewed: false, expiresAt: second.expiresAt });
    expect(counts.d1).toBe(2);
    clock.jump(1);
    expect(await call()).not.toEqual(second);
    expect(metrics.filter((name) => name === "RejectionReports")).toHaveLength(2);
  });

  test("is served while its renewal fails, and only its reporter and the schedule try again", async () => {
    const { clock, call, faults, counts } = await start();
    const token = await call();
    faults.d1 = refusal;
    expect(await call(report(token))).toEqual(token);
    clock.jump(MINUTE);
    expect(await call()).toEqual(token);
    expect(counts.d1).toBe(2);
    faults.d1 = undefined;
    expect((await call(REFRESH)).renewed).toBe(true);
  });

  test("stands again if D1 itself issues it again", async () => {
    const { call, faults } = await start();
    faults.d1 = () => ({ status: 200, body: '{"access_token":"same"}' });
    expect((await call(report(await call()))).accessToken).toBe("same");
  });
});
