import { expect, test } from "vitest";
import { createFleet } from "../support/fleet.js";
import { MINUTE, times } from "../support/quantities.js";
import { IS_LONG } from "../support/seeds.js";
import { awsError } from "../support/simulation.js";

const SEEDS = IS_LONG ? 100 : 4;
const CLIENTS = 5;
const REFUSALS = ["alert", "close", "403"];

/** The broker's back-off and its limit on replacements have run out by then. */
const SETTLE_MS = MINUTE;

/** Ten minutes of trouble that ends with a certificate that D1 accepts, then calm. It gives each client's late failures. */
async function simulate(options) {
  const fleet = await createFleet(options);
  const { clock, random, faults, versions, refused, issued, revoked } = fleet;
  const pick = (list) => list[Math.floor(random() * list.length)];
  const calmAtMs = clock.now() + 10 * MINUTE;
  const endMs = calmAtMs + 20 * MINUTE;
  const accepted = () => versions.filter((version) => !refused.has(version));
  const store = () => versions.push(String(versions.length + 1)) && versions.at(-1);
  const tryVersion = (secretVersionId) => fleet.invoke({ action: "try-certificate", secretVersionId }).catch(() => {});
  const toggle = (service, fault) => () => {
    faults[service] = faults[service] ? undefined : fault;
  };
  const troubles = [
    toggle("api", () => random() < 0.5),
    toggle("d1", () => ({ status: 503 })),
    toggle("secret", awsError("InternalServiceError", 500)),
    toggle("invoke", "hang"),
    function renew() {
      return tryVersion(store());
    },
    function force() {
      if (!refused.has(versions.at(-1))) refused.set(store(), pick(REFUSALS));
    },
    function cutOver() {
      const how = pick(REFUSALS);
      const before = accepted();
      refused.delete(refused.has(versions.at(-1)) ? versions.at(-1) : store());
      for (const version of before) refused.set(version, how);
    },
    function revoke() {
      for (const token of issued.keys()) revoked.add(token);
    },
  ];
  async function repeat(untilMs, pauseMs, step) {
    for (await clock.sleep(pauseMs()); clock.now() < untilMs; await clock.sleep(pauseMs())) await step();
  }
  async function trouble() {
    await repeat(
      calmAtMs,
      () => random() * MINUTE,
      () => void pick(troubles)(),
    );
    for (const service of Object.keys(faults)) faults[service] = undefined;
    result.calmAtMs = clock.now();
  }
  const result = { calmAtMs: Number.POSITIVE_INFINITY, failedInTrouble: 0, failedLate: times(CLIENTS, () => 0) };
  function caller(index) {
    const client = fleet.client();
    return repeat(
      endMs,
      () => random() * 8000 * (index + 1) ** 2,
      async () => {
        const isLate = clock.now() > result.calmAtMs + SETTLE_MS;
        if ((await client.fetch().catch(() => 0)) === 200) return;
        if (isLate) result.failedLate[index]++;
        else result.failedInTrouble++;
      },
    );
  }
  const refresh = () => void fleet.invoke({ action: "refresh" }).catch(() => {});
  await clock.run(Promise.all([trouble(), repeat(endMs, () => 2 * MINUTE, refresh), ...times(CLIENTS, caller)]));
  return result;
}

// Where a new token ends older ones, several environments need the table.
test.each([
  {},
  { bound: true },
  { bound: true, shared: true },
  { endsOlder: true, maxEnvironments: 1 },
  { endsOlder: true, shared: true, bound: true },
])("once faults stop, each client fails at most one more call, %j", async (setup) => {
  const results = [];
  for (const seed of times(SEEDS, Number)) results.push({ seed, ...(await simulate({ ...setup, seed })) });
  expect(results.filter(({ failedLate }) => Math.max(...failedLate) > 1)).toEqual([]);
  expect(Math.max(...results.map(({ failedInTrouble }) => failedInTrouble))).toBeGreaterThan(10);
});
