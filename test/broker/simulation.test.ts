import { expect, test } from "vitest";
import { TokenHolder } from "../../lambda/client/token-holder.js";
import { tokenSha256 } from "../../lambda/core/access-token.js";
import { D1BrokerError } from "../../lambda/core/errors.js";
import { MINUTE, times } from "../support/stack.js";
import { awsError, createWorld } from "../support/world.js";

const DAY = 24 * 60 * MINUTE;
const CALLERS = 25;

const FAULTS = [
  ["kms", "hang"],
  ["kms", awsError("ThrottlingException")],
  ["kms", awsError("DisabledException")],
  ["secret", "hang"],
  ["secret", awsError("InternalServiceError", 500)],
  ["d1", "hang"],
  ["d1", () => ({ status: 503 })],
  ["d1", () => ({ status: 429, headers: { "retry-after": "3600" } })],
  ["d1", (assertion) => ({ status: 400, body: `bad assertion ${assertion}` })],
  ["d1", () => ({ status: 200, body: "<html>" })],
  ["table", "hang"],
  ["table", awsError("ResourceNotFoundException")],
  ["invoke", new D1BrokerError({ code: "BROKER_UNREACHABLE", stage: "invoke", reason: "Throttled." })],
];

/** A day of callers, the schedule, cold starts, freezes, revoked tokens and faults. It gives what went wrong. */
async function simulate(options) {
  const world = await createWorld(options);
  const { clock, random, faults, issued } = world;
  const endMs = clock.now() + DAY;
  const between = (low, high) => low + random() * (high - low);
  const pick = (list) => list[Math.floor(random() * list.length)];
  const repeat = async (pauseMs, step) => {
    for (await clock.sleep(pauseMs()); clock.now() < endMs; await clock.sleep(pauseMs())) await step();
  };
  const totals = { served: 0, failed: 0, faults: 0, faultMs: 0, coldStarts: 0, revocations: 0 };
  const broken = [];
  const revoked = new Set();
  let troubleEndedMs = Number.NEGATIVE_INFINITY;
  let environments = [];

  const lifeLeftMs = (token) => Date.parse(token.expiresAt) - clock.now();
  const checkServed = (who, token) => {
    if (lifeLeftMs(token) < 10_000 || issued.get(token.accessToken) <= clock.now())
      broken.push(`${who} served a spent token`);
  };

  async function invoke(event) {
    if (faults.invoke) throw faults.invoke;
    const free = environments.filter(({ busy }) => !busy);
    const environment = (random() < 0.9 ? free[0] : pick(free)) ?? { run: world.environment() };
    if (!environments.includes(environment)) {
      environments.push(environment);
      totals.coldStarts++;
    }
    const startMs = clock.now();
    environment.busy = true;
    try {
      const reply = await environment.run(event);
      if (event.action) return reply;
      checkServed("the broker", reply);
      if (event.rejectedTokenSha256 === tokenSha256(reply.accessToken)) broken.push("a rejected token was served");
      environment.last = reply;
      return reply;
    } catch (error) {
      const { last } = environment;
      const usable = last && lifeLeftMs(last) >= 10_000 && !revoked.has(last.accessToken);
      if (usable && !event.action) broken.push("the broker failed with a usable token");
      throw error;
    } finally {
      if (clock.now() - startMs >= 10_000) broken.push("an invocation ran into Lambda's timeout");
      environment.busy = false;
    }
  }

  function caller() {
    const tokens = new TokenHolder(invoke, clock, 12_000);
    let last;
    // One pause in fifty is a freeze that outlasts the token.
    return repeat(
      () => (random() < 0.02 ? between(5, 40) * MINUTE : between(1000, 40_000)),
      async () => {
        const startMs = clock.now();
        try {
          last = await tokens.get({});
          totals.served++;
          checkServed("a client", last);
          if (revoked.has(last.accessToken)) {
            tokens.reject(last.accessToken);
            last = undefined;
          }
        } catch (error) {
          totals.failed++;
          world.logs.push(error.stack, JSON.stringify(error));
          if (last && lifeLeftMs(last) >= 10_000) broken.push("a client failed with a usable token");
          if (startMs > troubleEndedMs + MINUTE) broken.push(`${error.code} over 60 s after the last fault`);
        }
      },
    );
  }

  async function fault() {
    const [service, effect] = pick(FAULTS);
    const durationMs = between(5000, 25 * MINUTE);
    faults[service] = effect;
    // A failing table alone must cost no call.
    const before = troubleEndedMs;
    if (service !== "table") troubleEndedMs = Number.POSITIVE_INFINITY;
    await clock.sleep(durationMs);
    faults[service] = undefined;
    troubleEndedMs = service === "table" ? before : clock.now();
    totals.faults++;
    totals.faultMs += durationMs;
  }

  await clock.run(
    Promise.all([
      ...times(CALLERS, caller),
      repeat(() => between(2, 40) * MINUTE, fault),
      repeat(
        () => 2 * MINUTE,
        () => void invoke({ action: "refresh" }).catch(() => {}),
      ),
      repeat(
        () => between(30, 120) * MINUTE,
        () => {
          environments = [];
        },
      ),
      repeat(
        () => between(60, 240) * MINUTE,
        () => {
          totals.revocations++;
          for (const token of issued.keys()) revoked.add(token);
        },
      ),
    ]),
  );
  return { world, totals, broken };
}

test.each([
  { seed: 1, shared: false },
  { seed: 2, shared: false },
  { seed: 3, shared: true },
  { seed: 4, shared: true },
])("24 hours of random faults, %j", async (options) => {
  const { world, totals, broken } = await simulate(options);

  expect([...new Set(broken)]).toEqual([]);
  expect(totals.served).toBeGreaterThan(20_000);
  expect(totals.failed).toBeGreaterThan(0);
  expect(totals.faults).toBeGreaterThan(25);

  // A healthy fleet renews at most seven times an hour, and a failing one makes three attempts in 30 s.
  const { issued, counts } = world;
  expect(issued.size).toBeLessThanOrEqual(24 * 7 + totals.revocations + (options.shared ? 0 : totals.coldStarts));
  expect(counts.d1).toBeLessThanOrEqual(issued.size + (totals.faultMs / 30_000) * 3);

  const runs = new Set(world.logs.join(" ").match(/[\w+/-]{24,}/g));
  const secrets = [
    ...issued.keys(),
    ...world.assertions.flatMap((jwt) => jwt.split(".").slice(1)),
    ...world.key.split("\n").slice(1, -2),
  ];
  const text = [...runs].filter((run) => !/^[0-9a-f-]{36}$/.test(run)).join(" ");
  expect(world.logs.length).toBeGreaterThan(1000);
  expect(secrets.filter((secret) => text.includes(secret))).toEqual([]);
});
