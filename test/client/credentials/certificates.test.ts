import { describe, expect, test } from "vitest";
import { refuseCertificate, withoutVersion } from "../../support/refusals.js";
import { failure, MINUTE, startStack } from "../../support/stack.js";
import { holdRequests, useVirtualClock } from "../../support/timing.js";

async function start(options = (_emulator) => ({})) {
  const stack = await startStack();
  const { emulator, cardPath } = stack;
  const d1 = stack.client(options(emulator));
  /** Makes a call that must succeed, and gives the name that D1 saw. */
  async function seen(client = d1) {
    expect((await client.fetch(cardPath)).status).toBe(200);
    return emulator.requests.at(-1).clientName;
  }
  return { ...stack, d1, seen };
}

describe("with a broker that names its version", () => {
  test("a cold client reads the secret once, and a warm one not again", async () => {
    const { seen, emulator, invoke } = await start();
    await invoke();
    await seen();
    emulator.advanceTime(6 * MINUTE);
    await seen();
    expect(emulator.counts.secretReads).toBe(2);
  });

  test("a new certificate is presented with the first token that was got with it, on a new connection", async () => {
    const { seen, storeCertificate, emulator, client } = await start();
    await seen();
    await storeCertificate("Renewed");
    expect(await seen()).toBe("DemoBank01");
    expect(await seen(client())).toBe("DemoBank01");
    emulator.revokeTokens();
    expect(await seen()).toBe("Renewed");
  });

  test.each(["close", "nginx", "403", "400"])(
    "a hand-stored version that D1 refuses (%s) stops no call",
    async (how) => {
      const stack = await start();
      const { seen, storeCertificate, emulator, client, metric } = stack;
      refuseCertificate(stack, "Bad", how);
      await seen();
      await storeCertificate("Bad");
      emulator.advanceTime(15 * MINUTE);
      expect(await seen()).toBe("DemoBank01");
      expect(await seen(client())).toBe("DemoBank01");
      await emulator.recycleBroker();
      expect(await seen(client())).toBe("DemoBank01");
      expect(metric("IdentityFallbacks")).toEqual([1, 1]);
    },
  );

  test("a bare 403 is handed over even if the deadline passes while the secret is read again", async () => {
    const { client, cardPath, emulator, servers } = await start();
    const clock = useVirtualClock();
    const d1 = client({ now: clock.now });
    await d1.fetch(cardPath);
    const { held } = holdRequests(servers.awsServer);
    emulator.injectFault("d1Api", { status: 403 });
    const response = d1.fetch(cardPath, { callTimeoutMs: 900 });
    await expect.poll(() => held.length).toBeGreaterThan(0);
    clock.advance(900);
    expect((await response).status).toBe(403);
  });

  test("if that version is gone, the current one is used", async () => {
    const { seen, invoke, secret, storeCertificate } = await start();
    const { secretVersionId } = await invoke();
    await storeCertificate("Renewed");
    secret.versions.delete(secretVersionId);
    expect(await seen()).toBe("Renewed");
  });

  test("if Secrets Manager is down when the version changes, the one in use goes on", async () => {
    const { seen, invoke, storeCertificate, emulator } = await start();
    await seen();
    await storeCertificate("Renewed");
    emulator.advanceTime(15 * MINUTE);
    await invoke();
    emulator.injectFault("secretsManager", { hang: true });
    expect(await seen()).toBe("DemoBank01");
    emulator.clearFaults();
    emulator.advanceTime(30_000);
    expect(await seen()).toBe("Renewed");
  });

  test.each([
    ["the broker", () => {}],
    ["the current version alone", (emulator) => emulator.injectFault("d1Token", { status: 400 })],
  ])("after a cut-over, a plain refusal is mended within the call by %s", async (_, spoil) => {
    const stack = await start();
    await stack.seen();
    await stack.storeCertificate("Renewed");
    refuseCertificate(stack, "DemoBank01", "nginx");
    spoil(stack.emulator);
    expect(await stack.seen()).toBe("Renewed");
  });

  test.each(["close", "403"])(
    "after a cut-over, an unclear refusal (%s) is not replayed, but the next call works",
    async (how) => {
      const stack = await start();
      await stack.seen();
      stack.d1.close();
      await stack.storeCertificate("Renewed");
      refuseCertificate(stack, "DemoBank01", how);
      await stack.d1.fetch(stack.cardPath).catch(() => {});
      expect(stack.emulator.counts.apiCalls).toBe(1);
      expect(await stack.seen()).toBe("Renewed");
    },
  );

  test.each([{ status: 403 }, { reset: true }])(
    "%j for another reason does not move to an unproven version",
    async (fault) => {
      const stack = await start();
      refuseCertificate(stack, "Bad");
      await stack.invoke();
      await stack.storeCertificate("Bad");
      stack.emulator.injectFault("d1Api", { ...fault, times: 1 });
      await stack.d1.fetch(stack.cardPath).catch(() => {});
      expect(await stack.seen()).toBe("DemoBank01");
    },
  );
});

describe("with a broker that names none", () => {
  test("a renewed certificate is picked up within five minutes, and the last good one outlasts an outage", async () => {
    const { seen, emulator, storeCertificate } = await start(withoutVersion);
    await seen();
    await storeCertificate("Renewed");
    expect(await seen()).toBe("DemoBank01");
    emulator.advanceTime(5 * MINUTE);
    expect(await seen()).toBe("Renewed");
    emulator.injectFault("secretsManager", { hang: true });
    emulator.advanceTime(5 * MINUTE);
    expect(await seen()).toBe("Renewed");
  });

  test("the secret is read again after a 401", async () => {
    const { seen, emulator, storeCertificate } = await start(withoutVersion);
    await seen();
    await storeCertificate("Renewed");
    emulator.revokeTokens();
    expect(await seen()).toBe("Renewed");
  });

  test("the secret is read again after a refusal, at most once in 5 s", async () => {
    const stack = await start(withoutVersion);
    const { d1, cardPath, emulator } = stack;
    await stack.invoke();
    refuseCertificate(stack, "DemoBank01");
    for (const _ of [1, 2, 3]) expect((await failure(d1.fetch(cardPath))).reason).toContain("CN=DemoBank01");
    expect(emulator.counts.secretReads).toBe(3);
    await stack.storeCertificate("Mended");
    emulator.advanceTime(5000);
    await failure(d1.fetch(cardPath));
    expect(await stack.seen()).toBe("Mended");
  });
});
