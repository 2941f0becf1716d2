import { setTimeout as delay } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { connectionFailure } from "../../../lambda/core/mtls/connection-failure.js";
import { IDLE_TIMEOUT_MS } from "../../../lambda/core/network/idle-timeout.js";
import { slowBy, startFront } from "../../support/network.js";
import { failure, startStack, times } from "../../support/stack.js";

async function start(before, options = {}) {
  const stack = await startStack();
  const front = await startFront(stack.servers.d1Listener.port, { before });
  const d1 = stack.client({ baseUrl: front.direct, ...options });
  const burst = async (calls) => [
    ...new Set(await Promise.all(times(calls, async () => (await d1.fetch(stack.cardPath)).status))),
  ];
  return { ...stack, front, d1, burst };
}

test("a call that times out while it waits for a connection is not carried out", async () => {
  const { d1, cardPath, emulator } = await start(undefined, { maxConnections: 1 });
  await d1.warmUp();
  emulator.injectFault("d1Api", { delayMs: 500 });
  const [first, error] = await Promise.all([d1.fetch(cardPath), failure(d1.fetch(cardPath, { callTimeoutMs: 100 }))]);
  expect(error).toMatchObject({
    code: "TIMEOUT",
    retryable: true,
    message: expect.stringMatching(/No connection became free.*not carried out.*maxConnections/),
  });
  expect(first.status).toBe(200);
  expect(emulator.counts.apiCalls).toBe(1);
});

test("the wait for a connection does not count against requestTimeoutMs", async () => {
  const { burst, emulator, front } = await start(undefined, { maxConnections: 1, requestTimeoutMs: 900 });
  emulator.injectFault("d1Api", { delayMs: 150 });
  expect(await burst(8)).toEqual([200]);
  expect(front.opened).toBe(1);
});

test("calls that wait take the token that the calls ahead have got", async () => {
  const { d1, burst, emulator } = await start(undefined, { maxConnections: 4 });
  await d1.warmUp();
  emulator.revokeTokens();
  expect(await burst(100)).toEqual([200]);
  expect(emulator.counts).toMatchObject({ apiCalls: 104, invocations: 2 });
});

test("handshakes that only wait in a queue are hedged by one call at a time", async () => {
  const { burst, front } = await start(slowBy(1900));
  expect(await burst(40)).toEqual([200]);
  expect(front.opened).toBeLessThan(48);
});

test("handshakes that are lost in a burst give way to connections that have become free", async () => {
  const { burst, front } = await start((_, number) => number % 4 === 0 && delay(60_000, 0, { ref: false }));
  expect(await burst(40)).toEqual([200]);
  // How many handshakes start or are hedged depends on timing. Hedging all ten lost ones would open over 50.
  expect(front.opened).toBeLessThan(48);
});

test("a lost handshake that there was no budget to hedge is made again", async () => {
  const { d1, burst, front } = await start((_, number) => number === 1 && delay(60_000, 0, { ref: false }), {
    maxConnections: 1,
  });
  await d1.warmUp();
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  const calls = burst(2);
  while (!front.opened) await delay(5);
  vi.advanceTimersByTime(10_000);
  expect(await calls).toEqual([200]);
  expect(front.opened).toBe(2);
});

test("the broker keeps a slow handshake when its hedge fails", async () => {
  const { redeploy, invoke, front } = await start((socket, number) => (number === 1 ? delay(1800) : socket.destroy()));
  await redeploy({ D1_BASE_URL: front.direct });
  expect((await invoke()).tokenType).toBe("Bearer");
});

test("connections that have gone stale are closed, not just left", async () => {
  const { burst, front, emulator, servers } = await start();
  servers.d1Server.keepAliveTimeout = 600_000;
  await burst(5);
  emulator.advanceTime(IDLE_TIMEOUT_MS.default);
  await burst(1);
  await expect.poll(() => front.sockets.size).toBe(1);
  expect(front.opened).toBe(6);
});

test.each([0, 1.5, "many"])("maxConnections cannot be %j", async (maxConnections) => {
  const { d1, cardPath } = await start(undefined, { maxConnections });
  await expect(d1.fetch(cardPath)).rejects.toThrow(/maxConnections cannot be.*whole number/);
});

test("a process that is out of descriptors is told so", () => {
  const { message } = connectionFailure({ code: "EMFILE" }, { origin: "o", phase: "connecting", stage: "api" });
  expect(message).toMatch(/no file descriptor.*maxConnections/);
});

test("a hedged handshake returns every permit that it took", async () => {
  const lost = (_, number) => number === 1 && delay(60_000, 0, { ref: false });
  const { burst, emulator } = await start(lost, { maxConnections: 3 });
  await burst(1);
  emulator.injectFault("d1Api", { hang: true });
  void burst(3).catch(() => {});
  await expect.poll(() => emulator.counts.apiCalls, { timeout: 5000 }).toBe(4);
});

test("an idle connection is closed after the idle timeout, even if the server would keep it longer", async () => {
  const { burst, front, servers } = await start();
  servers.d1Server.keepAliveTimeout = 600_000;
  await burst(1);
  await expect.poll(() => front.sockets.size, { timeout: 3 * IDLE_TIMEOUT_MS.default }).toBe(0);
});
