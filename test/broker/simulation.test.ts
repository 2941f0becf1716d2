import { expect, test } from "vitest";
import { D1BrokerError } from "../../lambda/core/errors.js";
import { BAD_ROUTE, createFleet, simulateOutage } from "../support/fleet.js";
import { MINUTE, times } from "../support/quantities.js";
import { IS_LONG } from "../support/seeds.js";
import { awsError } from "../support/simulation.js";

const HOURS = 12;
const CALLERS = 15;

/** Starting moments, spread over the time between two renewals. */
const PHASES = IS_LONG ? times(16, Number) : [0, 13];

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

/** Callers, a route that always answers 401, the schedule, deploys, freezes, revoked tokens and faults. */
async function simulate(options) {
  const fleet = await createFleet(options);
  const { clock, random, faults, issued, revoked } = fleet;
  const endMs = clock.now() + HOURS * 60 * MINUTE;
  const between = (low, high) => low + random() * (high - low);
  const repeat = async (pauseMs, step) => {
    for (await clock.sleep(pauseMs()); clock.now() < endMs; await clock.sleep(pauseMs())) await step();
  };
  const totals = { served: 0, failed: 0, faults: 0, faultMs: 0, revocations: 0, badCalls: 0 };
  const broken = new Set();
  let troubleEndedMs = Number.NEGATIVE_INFINITY;
  const usable = (token) => issued.get(token) - clock.now() >= 10_100;

  fleet.onReply = ({ event, reply, error, environment }) => {
    if (error?.code === "RATE_LIMITED") broken.add("the broker answered RATE_LIMITED");
    if (event.action) return;
    if (reply && Date.parse(reply.expiresAt) - clock.now() < 10_000) broken.add("the broker served a spent token");
    if (error && usable(environment.last?.accessToken)) broken.add("the broker failed with a usable token");
  };

  function caller() {
    let client = fleet.client();
    // One pause in fifty is a freeze that outlasts the token, and one call in twenty is a cold start.
    return repeat(
      () => (random() < 0.02 ? between(5, 40) * MINUTE : between(1000, 40_000)),
      async () => {
        if (random() < 0.05) client = fleet.client();
        const startMs = clock.now();
        const last = client.sent.at(-1);
        const outcome = await client.fetch().catch((error) => {
          fleet.logs.push(error.stack, JSON.stringify(error));
          return error.code;
        });
        totals[outcome === 200 ? "served" : "failed"]++;
        if (outcome === 200) return;
        // Without the table, each environment has a token of its own, and must be told of its end separately.
        if (outcome === 401 && !options.shared && client.sent.every((token) => revoked.has(token))) return;
        if (usable(last) && !revoked.has(last)) broken.add(`${outcome} for a client with a token that D1 accepts`);
        if (startMs > troubleEndedMs + MINUTE) broken.add(`${outcome} over 60 s after the last fault`);
      },
    );
  }

  async function fault() {
    const [service, effect] = FAULTS[Math.floor(random() * FAULTS.length)];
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

  function revoke() {
    if (faults.table) return;
    totals.revocations++;
    for (const token of issued.keys()) revoked.add(token);
    // The bad route may have used up the limit on replacements.
    if (options.badRoute) troubleEndedMs = Math.max(troubleEndedMs, clock.now() - MINUTE / 2);
  }

  const offender = fleet.client();
  const callBadRoute = () => options.badRoute && ++totals.badCalls && offender.fetch(BAD_ROUTE).catch(() => {});
  const minutes = (low, high) => () => between(low, high) * MINUTE;
  await clock.run(
    Promise.all([
      ...times(CALLERS, caller),
      repeat(() => between(1000, 20_000), callBadRoute),
      repeat(minutes(2, 40), fault),
      repeat(minutes(2, 2), () => void fleet.invoke({ action: "refresh" }).catch(() => {})),
      repeat(minutes(30, 120), () => fleet.environments.splice(0)),
      repeat(minutes(60, 240), revoke),
    ]),
  );
  return { fleet, totals, broken };
}

const RUNS = [
  { seed: 4, shared: true, badRoute: true },
  { seed: 1, shared: false, badRoute: false },
  { seed: 2, shared: false, badRoute: true },
  { seed: 3, shared: true, badRoute: false },
];

test.each(IS_LONG ? RUNS : RUNS.slice(0, 1))(
  "12 hours of random faults fail no call that has a good token within reach, %j",
  async (options) => {
    const { fleet, totals, broken } = await simulate(options);

    expect([...broken]).toEqual([]);
    expect(fleet.longestInvocationMs).toBeLessThan(10_000);
    expect(totals.served).toBeGreaterThan(7000);
    expect(totals.failed).toBeGreaterThan(0);
    expect(totals.faults).toBeGreaterThan(12);
    expect(fleet.coldStarts).toBeGreaterThan(12);

    // A healthy fleet renews at most eight times an hour, and a failing one makes three attempts in 30 s.
    const { issued, counts } = fleet;
    const forced = totals.revocations + (options.badRoute ? HOURS * 120 : 0);
    const alone = options.shared ? 0 : 2 * fleet.coldStarts;
    expect(issued.size).toBeLessThanOrEqual(HOURS * 8 + forced + alone);
    expect(counts.d1).toBeLessThanOrEqual(issued.size + (totals.faultMs / 30_000) * 3);

    const runs = new Set(fleet.logs.join(" ").match(/[\w+/-]{24,}/g));
    const secrets = [
      ...issued.keys(),
      ...fleet.assertions.flatMap((jwt) => jwt.split(".").slice(1)),
      ...fleet.key.split("\n").slice(1, -2),
    ];
    const text = [...runs].filter((run) => !/^[0-9a-f-]{36}$/.test(run)).join(" ");
    expect(fleet.logs.length).toBeGreaterThan(1000);
    expect(secrets.filter((secret) => text.includes(secret))).toEqual([]);
  },
);

test.each([1, 10, 20].flatMap((seconds) => [false, true].map((shared) => [seconds, shared])))(
  "a route that answers 401 every %i s fails no cold call (shared cache: %s)",
  async (seconds, shared) => {
    const { clock, client, counts } = await createFleet({ shared, maxEnvironments: 1 });
    const offender = client();
    const statuses = new Set();
    for (let second = 0; second < 200; second++) {
      const bad = second % seconds === 0 && expect(offender.fetch(BAD_ROUTE)).resolves.toBe(401);
      statuses.add((await clock.run(Promise.all([client().fetch(), bad, clock.sleep(1000)])))[0]);
    }
    expect([...statuses]).toEqual([200]);
    expect(counts.d1).toBeLessThanOrEqual(8);
  },
);

const OUTAGES = { hang: "hang", "503 with Retry-After": () => ({ status: 503, headers: { "retry-after": "60" } }) };
const SETUPS = [{ maxEnvironments: 1 }, { shared: true }];

test.each(Object.keys(OUTAGES).flatMap((kind) => SETUPS.map((setup) => [kind, setup])))(
  "five minutes of %s fail no call at any phase, with %j",
  async (kind, setup) => {
    for (const seed of PHASES) {
      const outage = { outageMs: 5 * MINUTE, phaseMs: seed * 31_000, fault: OUTAGES[kind] };
      const { calls, failedAtMs } = await simulateOutage({ ...outage, ...setup, seed });
      expect(calls).toBeGreaterThan(150);
      expect(failedAtMs).toEqual([]);
    }
  },
);

test("in a long outage, the alarm's condition is met three minutes before the first call fails", async () => {
  for (const seed of PHASES) {
    const outage = { outageMs: 16 * MINUTE, phaseMs: seed * 31_000, fault: OUTAGES.hang, shared: true, seed };
    const { failedAtMs, renewalFailedAtMs } = await simulateOutage(outage);
    const periodOf = (atMs) => Math.floor(atMs / (2 * MINUTE));
    const secondPeriodMs = renewalFailedAtMs.find((atMs) => periodOf(atMs) > periodOf(renewalFailedAtMs[0]));
    expect(failedAtMs[0] - secondPeriodMs).toBeGreaterThanOrEqual(3 * MINUTE);
  }
});
