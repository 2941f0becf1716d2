import { EventEmitter, once } from "node:events";
import { expect, test } from "vitest";
import { HANDSHAKE_HEDGE_DELAY_MS } from "../../../lambda/core/mtls/connection.js";
import { connectionFailure } from "../../../lambda/core/mtls/connection-failure.js";
import { IDLE_TIMEOUT_MS } from "../../../lambda/core/network/idle-timeout.js";
import { startFront } from "../../support/network.js";
import { failure, startStack, times } from "../../support/stack.js";
import { holdRequests, useVirtualClock } from "../../support/timing.js";

/** Longer than any test, so that no real timer closes a connection. */
const LONG_IDLE_MS = 120_000;

const forever = () => new Promise(() => {});

/** For `before`: loses the first handshake. `hasBegun` resolves once the client waits for it. */
function loseFirstHandshake() {
  const events = new EventEmitter();
  async function before(socket, number) {
    if (number > 1) return;
    socket.once("data", () => events.emit("hello"));
    await forever();
  }
  return { before, hasBegun: once(events, "hello") };
}

/** A client on a virtual clock, whose connections to D1 pass through `front`. */
async function start(before, options = {}) {
  const stack = await startStack();
  const front = await startFront(stack.servers.d1Listener.port, { before });
  stack.servers.d1Server.keepAliveTimeout = 600_000;
  const clock = useVirtualClock();
  const d1 = stack.client({ baseUrl: front.direct, now: clock.now, idleTimeoutMs: LONG_IDLE_MS, ...options });
  const burst = async (calls) => [
    ...new Set(await Promise.all(times(calls, async () => (await d1.fetch(stack.cardPath)).status))),
  ];
  return { ...stack, front, clock, d1, burst };
}

test("a call that times out while it waits for a connection is not carried out", async () => {
  const { d1, cardPath, emulator, servers, clock } = await start(undefined, { maxConnections: 1 });
  await d1.warmUp();
  const { held, release } = holdRequests(servers.d1Server);
  const first = d1.fetch(cardPath);
  const second = failure(d1.fetch(cardPath, { callTimeoutMs: 100 }));
  await expect.poll(() => held.length).toBe(1);
  clock.advance(100);
  expect(await second).toMatchObject({
    code: "TIMEOUT",
    retryable: true,
    message: expect.stringMatching(/No connection became free.*not carried out.*maxConnections/),
  });
  release();
  expect((await first).status).toBe(200);
  expect(emulator.counts.apiCalls).toBe(1);
});

test("the wait for a connection does not count against requestTimeoutMs", async () => {
  const { d1, burst, servers, clock, front } = await start(undefined, { maxConnections: 1, requestTimeoutMs: 900 });
  await d1.getToken();
  servers.d1Server.on("request", () => clock.advance(150));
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
  const queue = new EventEmitter();
  const moves = once(queue, "move");
  const { burst, front, clock } = await start(() => moves);
  const calls = burst(40);
  await expect.poll(() => front.opened).toBe(40);
  clock.advance(HANDSHAKE_HEDGE_DELAY_MS + 400);
  await expect.poll(() => front.opened).toBeGreaterThan(40);
  queue.emit("move");
  expect(await calls).toEqual([200]);
  expect(front.opened).toBe(41);
});

test("handshakes that are lost in a burst give way to connections that have become free", async () => {
  const { d1, cardPath, front, clock } = await start((_, number) => number % 4 === 0 && forever());
  const statuses = [];
  const calls = times(40, async () => statuses.push((await d1.fetch(cardPath)).status));
  await expect.poll(() => statuses.length).toBe(30);
  clock.advance(HANDSHAKE_HEDGE_DELAY_MS);
  await Promise.all(calls);
  expect(statuses).toEqual(times(40, () => 200));
  expect(front.opened).toBe(40);
});

test("a lost handshake that there was no budget to hedge is made again", async () => {
  const { before, hasBegun } = loseFirstHandshake();
  const { burst, front, clock } = await start(before, { maxConnections: 1 });
  const calls = burst(2);
  await hasBegun;
  clock.advance(10_000);
  expect(await calls).toEqual([200]);
  expect(front.opened).toBe(2);
});

test("the broker keeps a slow handshake when its hedge fails", async () => {
  const hedge = new EventEmitter();
  const { redeploy, invoke, front } = await start((socket, number) => {
    if (number === 1) return once(hedge, "failed");
    socket.destroy().on("close", () => hedge.emit("failed"));
  });
  await redeploy({ D1_BASE_URL: front.direct });
  expect((await invoke()).tokenType).toBe("Bearer");
});

test("connections that have gone stale are closed, not just left", async () => {
  const { burst, front, clock } = await start();
  await burst(5);
  clock.jump(LONG_IDLE_MS);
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
  const { before, hasBegun } = loseFirstHandshake();
  const { burst, emulator, clock } = await start(before, { maxConnections: 3 });
  const hedged = burst(1);
  await hasBegun;
  clock.advance(HANDSHAKE_HEDGE_DELAY_MS);
  await hedged;
  emulator.injectFault("d1Api", { hang: true });
  void burst(3).catch(() => {});
  await expect.poll(() => emulator.counts.apiCalls).toBe(4);
});

test("an idle connection is closed after the idle timeout, even if the server would keep it longer", async () => {
  const { burst, front } = await start(undefined, { idleTimeoutMs: undefined });
  await burst(1);
  await expect.poll(() => front.sockets.size, { timeout: 3 * IDLE_TIMEOUT_MS.default }).toBe(0);
});
