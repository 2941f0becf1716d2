import { expect, test } from "vitest";
import { createFleet } from "../../support/fleet.js";
import { MINUTE, times } from "../../support/quantities.js";

/** The two ways to give a call a deadline. The client cannot see when a signal will abort. */
const DEADLINES = {
  callTimeoutMs: (_, callTimeoutMs) => ({ callTimeoutMs }),
  signal(clock, timeoutMs) {
    const controller = new AbortController();
    clock.after(timeoutMs, () => controller.abort());
    return { signal: controller.signal };
  },
};

const CASES = [
  ["callTimeoutMs", 2000],
  ["callTimeoutMs", 150],
  ["signal", 2000],
];

async function startWarm(kind, timeoutMs) {
  const fleet = await createFleet({ stray: 0 });
  const client = fleet.client();
  await fleet.clock.run(client.fetch());
  const call = () => fleet.clock.run(client.fetch("/card", DEADLINES[kind](fleet.clock, timeoutMs)));
  return { ...fleet, client, call };
}

test.each(CASES)(
  "with 55 s left in the token and a broker that hangs, a %s of %i ms is enough",
  async (...deadline) => {
    const { clock, faults, call } = await startWarm(...deadline);
    clock.jump(845_000);
    faults.invoke = "hang";
    for (const _ of times(8, String)) {
      expect(await call()).toBe(200);
      clock.jump(4000);
    }
  },
);

test("getToken gives that token within a second", async () => {
  const { clock, faults, client } = await startWarm(...CASES[0]);
  clock.jump(845_000);
  faults.invoke = "hang";
  const startMs = clock.now();
  await clock.run(client.tokens.get({}));
  expect(clock.now() - startMs).toBe(1000);
});

test.each(CASES)("with a new version that cannot be read, a %s of %i ms is enough", async (...deadline) => {
  const { clock, faults, versions, client, call } = await startWarm(...deadline);
  versions.push("2");
  clock.jump(15 * MINUTE);
  await clock.run(client.tokens.get({}));
  faults.secret = "hang";
  expect(await call()).toBe(200);
  expect(client.presented.at(-1)).toBe("1");
});

test.each([CASES[0], CASES[2]])(
  "with a refused certificate, a readable new one and a broker that hangs, a %s of %i ms is enough",
  async (...deadline) => {
    const { faults, versions, refused, client, call } = await startWarm(...deadline);
    versions.push("2");
    refused.set("1", "alert");
    faults.invoke = "hang";
    expect(await call()).toBe(200);
    expect(client.presented.at(-1)).toBe("2");
  },
);

test("a call with a short deadline does not keep the next one from reading the new version", async () => {
  const { clock, faults, versions, client, call } = await startWarm("callTimeoutMs", 150);
  versions.push("2");
  clock.jump(15 * MINUTE);
  await clock.run(client.tokens.get({}));
  faults.secret = "hang";
  await call();
  faults.secret = undefined;
  await clock.run(client.fetch());
  expect(client.presented.slice(-2)).toEqual(["1", "2"]);
});

test("after a bare 403, the client waits for a slow broker, so that the next call has the new certificate", async () => {
  const { faults, versions, refused, call } = await startWarm("callTimeoutMs", 2000);
  versions.push("2");
  refused.set("1", "403");
  faults.invokeDelayMs = 1200;
  expect(await call()).toBe(403);
  expect(await call()).toBe(200);
});
