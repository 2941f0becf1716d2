import { expect, test } from "vitest";
import { decodeItem, encodeItem, itemId } from "../../../../lambda/broker/cache/table/shared-item.js";
import { tokenSha256 } from "../../../../lambda/core/access-token.js";
import { parseBrokerSettings } from "../../../../lambda/core/settings/broker.js";
import { MINUTE, times } from "../../../support/quantities.js";
import { awsError, createSimulation, SETTINGS } from "../../../support/simulation.js";

const stored = (simulation) => JSON.parse(simulation.row.content);

test("an item of format 1 is read whole, and is written back the same", () => {
  const id = "sandbox#DemoBank01#DemoBank01#https%3A%2F%2Fapi.d1-stg.thalescloud.io";
  const item = {
    formatVersion: 1,
    id,
    token: {
      accessToken: "t",
      sha256: tokenSha256("t"),
      expiresAtMs: 901_000,
      lifetimeMs: 900_000,
      scope: "d1",
      rejected: true,
    },
    failure: {
      error: {
        code: "D1_UNAVAILABLE",
        retryable: true,
        stage: "exchange",
        reason: "Down.",
        fix: "Wait.",
        upstreamStatus: 503,
      },
      count: 2,
      atMs: 3000,
    },
    replacedAtMs: 2000,
    lease: { holder: "a", atMs: 4000 },
  };
  expect(itemId(parseBrokerSettings(SETTINGS))).toBe(id);
  expect(JSON.parse(encodeItem(id, decodeItem(id, JSON.stringify(item), 5000)))).toEqual(item);
});

test.each([{ D1_ISSUER_ID: "OtherBank1" }, { D1_ENVIRONMENT: "production" }, { D1_SUBJECT: "audit" }])(
  "%j has an item of its own",
  (change) => {
    expect(itemId(parseBrokerSettings({ ...SETTINGS, ...change }))).not.toBe(itemId(parseBrokerSettings(SETTINGS)));
  },
);

test.each([
  ["another identity's item", (item) => ({ ...item, id: "other" })],
  ["a changed token", (item) => ({ ...item, token: { ...item.token, accessToken: "forged" } })],
  ["a token from the future", (item) => ({ ...item, token: { ...item.token, expiresAtMs: 9e15 } })],
  ["a lease from the future", (item) => ({ ...item, lease: { holder: "x", atMs: 9e15 } })],
  ["a failure without its error", (item) => ({ ...item, failure: { count: 1, atMs: 0 } })],
  ["no version", (item) => ({ ...item, formatVersion: undefined })],
])("%s is not used, and is replaced", async (_, damage) => {
  const simulation = await createSimulation({ shared: true });
  const first = await simulation.clock.run(simulation.environment()());
  simulation.row = { content: JSON.stringify(damage(stored(simulation))) };
  const second = await simulation.clock.run(simulation.environment()());
  expect(second.accessToken).not.toBe(first.accessToken);
  expect(stored(simulation).token.accessToken).toBe(second.accessToken);
});

test("a later release's item is left alone", async () => {
  const simulation = await createSimulation({ shared: true });
  simulation.row = { content: '{"formatVersion":2}' };
  expect((await simulation.clock.run(simulation.environment()())).tokenType).toBe("Bearer");
  expect(simulation.row.content).toBe('{"formatVersion":2}');
});

test("50 cold environments make one exchange, and 50 reports of that token one more", async () => {
  const simulation = await createSimulation({ shared: true });
  const environments = times(50, () => simulation.environment());
  async function distinct(event) {
    const replies = await simulation.clock.run(Promise.all(environments.map((invoke) => invoke(event))));
    return [...new Set(replies.map(({ accessToken }) => accessToken))];
  }
  const first = await distinct({});
  const second = await distinct({ rejectedTokenSha256: tokenSha256(first[0]) });
  expect([...first, ...second]).toEqual([...simulation.issued.keys()]);
  expect(simulation.counts.d1).toBe(2);
});

test("a cold environment learns from the table which version of the secret the token goes with", async () => {
  const simulation = await createSimulation({ shared: true });
  await simulation.clock.run(simulation.environment()());
  expect((await simulation.clock.run(simulation.environment()())).secretVersionId).toBe("1");
  expect(simulation.counts.d1).toBe(1);
});

test("memory is the first level: a hit does not touch the table", async () => {
  const simulation = await createSimulation({ shared: true });
  const invoke = simulation.environment();
  await simulation.clock.run(invoke());
  const before = simulation.counts.table;
  await simulation.clock.run(invoke());
  expect(simulation.counts.table).toBe(before);
});

test("while another environment renews, a held token is served without waiting for it", async () => {
  const simulation = await createSimulation({ shared: true });
  const { clock } = simulation;
  const one = simulation.environment();
  const two = simulation.environment();
  const token = await clock.run(one());
  await clock.run(two());
  clock.jump(14.5 * MINUTE);
  simulation.faults.d1 = "hang";
  void one();
  await clock.run(clock.sleep(500));
  const startMs = clock.now();
  expect(await clock.run(two())).toEqual(token);
  expect(clock.now() - startMs).toBe(20);
});

test("a late writer does not replace a newer token", async () => {
  const simulation = await createSimulation({ shared: true });
  const { clock, faults } = simulation;
  let thaw;
  faults.d1 = () => {
    // The first renewer has its token, and stalls on the way to the table.
    faults.d1 = undefined;
    faults.table = new Promise((resolve) => {
      thaw = resolve;
    });
  };
  const late = simulation.environment()();
  await clock.run(clock.sleep(200));
  faults.table = undefined;
  simulation.row = undefined;
  const newer = await clock.run(simulation.environment()());
  thaw();
  expect((await clock.run(late)).accessToken).not.toBe(newer.accessToken);
  expect(simulation.metrics).not.toContain("SharedCacheFailures");
  expect(stored(simulation).token.accessToken).toBe(newer.accessToken);
});

test("the limit on replacing rejected tokens holds for the whole fleet", async () => {
  const simulation = await createSimulation({ shared: true });
  const cold = (token?) =>
    simulation.clock.run(simulation.environment()({ rejectedTokenSha256: token && tokenSha256(token.accessToken) }));
  const second = await cold(await cold());
  expect(await cold(second)).toEqual(second);
  expect(await cold()).toEqual(second);
  expect(simulation.counts.d1).toBe(2);
});

test.each(["hang", awsError("InternalServerError", 500)])(
  "a table that fails (%s) is rested, then used again",
  async (fault) => {
    const simulation = await createSimulation({ shared: true });
    const invoke = simulation.environment();
    simulation.faults.table = fault;
    await simulation.clock.run(Promise.all(times(5, () => invoke())));
    expect(simulation.counts).toMatchObject({ table: 1, d1: 1 });
    simulation.faults.table = undefined;
    simulation.clock.jump(15 * MINUTE);
    expect((await simulation.clock.run(invoke())).accessToken).toBe(stored(simulation).token.accessToken);
  },
);
