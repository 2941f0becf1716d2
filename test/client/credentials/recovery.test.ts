import { describe, expect, test } from "vitest";
import { createFleet } from "../../support/fleet.js";
import { MINUTE, times } from "../../support/quantities.js";

const DOWN = () => ({ status: 503 });

/** A client that has made a call with version 1, a minute ago. `calls` gives the outcomes of its next ones. */
async function start(options = {}) {
  const fleet = await createFleet({ maxEnvironments: 1, ...options });
  const d1 = fleet.client();
  async function calls(count, pauseMs = 1000, client = d1) {
    const outcomes = [];
    for (const _ of times(count, String)) {
      outcomes.push(await fleet.clock.run(client.fetch().catch(() => "failed")));
      fleet.clock.jump(pauseMs);
    }
    return outcomes;
  }
  await calls(1, MINUTE);
  async function drop(count) {
    fleet.faults.api = () => true;
    await calls(count);
    fleet.faults.api = undefined;
  }
  return { ...fleet, d1, calls, drop };
}

describe.each(["403", "close", "alert"])("with a forced version that D1 refuses (%s)", (how) => {
  async function startForced() {
    const simulation = await start();
    simulation.versions.push("2");
    simulation.refused.set("2", how);
    return simulation;
  }

  test("two dropped connections cost no later call", async () => {
    const { calls, drop } = await startForced();
    await drop(2);
    expect(await calls(40, MINUTE)).toEqual(times(40, () => 200));
  });

  test("while the broker cannot help either, one call tries that version and the next returns to the named one", async () => {
    const { calls, drop, faults, d1 } = await startForced();
    faults.d1 = DOWN;
    await drop(1);
    expect((await calls(4)).slice(1)).toEqual([200, 200, 200]);
    expect(d1.presented.filter((version) => version === "2")).toHaveLength(1);
  });

  test("only one call of a burst tries it", async () => {
    const { drop, faults, d1, clock } = await startForced();
    faults.d1 = DOWN;
    await drop(1);
    await clock.run(Promise.allSettled(times(8, () => d1.fetch())));
    expect(d1.presented.filter((version) => version === "2")).toHaveLength(1);
  });
});

describe("after a cut-over while the token endpoint is down", () => {
  async function startCutOver(how, options = {}) {
    const simulation = await start(options);
    simulation.versions.push("2");
    simulation.refused.set("1", how);
    simulation.faults.d1 = DOWN;
    return simulation;
  }

  test.each([
    ["close", ["failed", 200, 200, 200]],
    ["alert", [200, 200, 200, 200]],
  ])("the current version serves once D1 has answered it (%s)", async (how, outcomes) => {
    const { calls, d1 } = await startCutOver(how);
    expect(await calls(4, MINUTE)).toEqual(outcomes);
    expect(d1.presented.join("")).toMatch(/^112+$/);
  });

  test("the client returns to the named version when D1 turns back", async () => {
    const { calls, refused, d1 } = await startCutOver("alert");
    await calls(1);
    refused.clear();
    refused.set("2", "403");
    expect(await calls(3)).toEqual([403, 200, 200]);
    expect(d1.presented.at(-1)).toBe("1");
  });

  test("a fallback gives way to the named version when the token turns out to be bound to that", async () => {
    const { calls, refused } = await startCutOver("close", { bound: true });
    await calls(1);
    refused.clear();
    expect(await calls(2)).toEqual([200, 200]);
  });
});

test("a call whose candidate certificate fails asks the broker too, so that the next call has the right version", async () => {
  const { calls, versions, refused, faults } = await start();
  versions.push("2", "3");
  refused.set("1", "close").set("3", "close");
  faults.d1 = DOWN;
  await calls(1, MINUTE);
  faults.d1 = undefined;
  expect(await calls(2)).toEqual(["failed", 200]);
});

test("the replacement of a rejected token is taken although it ends earlier", async () => {
  const { clock, environment, environments, revoked, client, calls, d1: first } = await start();
  // A second environment has the later token, and is then gone.
  const older = environments.splice(0, 1, { run: environment() });
  const d1 = client();
  await clock.run(d1.fetch());
  environments.splice(0, 1, ...older);
  revoked.add(d1.sent[0]);
  await calls(2, 1000, d1);
  expect(d1.sent).toEqual([first.sent[0], first.sent[0]]);
});

test.each([false, true])("trials that end the live token cost no call (shared cache: %s)", async (shared) => {
  const { calls, clock, invoke, environment, versions } = await start({ endsOlder: true, shared });
  versions.push("2");
  // An import and a rollback. With the table, other environments may make the trials.
  for (const secretVersionId of ["2", "1"]) {
    const reply = await clock.run((shared ? environment() : invoke)({ action: "try-certificate", secretVersionId }));
    expect(reply.accepted).toBe(true);
    expect(await calls(2)).toEqual([200, 200]);
  }
});

test("a cold broker falls back to the version that the table's token was got with", async () => {
  const { clock, environment, versions, refused } = await start({ shared: true });
  for (const version of ["2", "3"]) refused.set(version, "alert") && versions.push(version);
  clock.jump(15 * MINUTE);
  expect((await clock.run(environment()())).secretVersionId).toBe("1");
});

test("bursts after a cut-over all go on with the version that one of their calls has confirmed", async () => {
  const { d1, clock, versions, refused, faults } = await start();
  versions.push("2");
  refused.set("1", "close");
  faults.d1 = DOWN;
  const answered = [];
  for (const _ of times(4, String)) {
    const outcomes = await clock.run(Promise.allSettled(times(5, () => d1.fetch())));
    answered.push(outcomes.filter(({ value }) => value === 200).length);
  }
  expect(answered).toEqual([0, 1, 5, 5]);
});

test("a cut-over just after a renewal is not waited out", async () => {
  const { calls, clock, versions, refused, faults } = await start();
  clock.jump(15 * MINUTE);
  await calls(1);
  versions.push("2");
  refused.set("1", "close");
  faults.d1 = DOWN;
  expect(await calls(4)).toEqual(["failed", "failed", 200, 200]);
});

test.each([
  ["the token endpoint is down", DOWN, 8],
  ["the first call's minimum needs no renewal", undefined, 200],
])("a burst with many minimums makes few invocations when %s", async (_, fault, satisfied) => {
  const { client, clock, faults, events } = await start();
  clock.jump(636_000);
  faults.d1 = fault;
  events.length = 0;
  const { tokens } = client();
  const minimums = times(200, (index) => (fault ? 552 - 2 * index : 60 + 2 * index));
  const asking = minimums.map((minValiditySeconds) => tokens.get({ minValiditySeconds }));
  const outcomes = await clock.run(Promise.allSettled(asking));
  expect(events.length).toBeLessThanOrEqual(2);
  expect(outcomes.filter(({ value }) => value).length).toBeGreaterThanOrEqual(satisfied);
});
