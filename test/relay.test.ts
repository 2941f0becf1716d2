import { once } from "node:events";
import { connect, createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { listen } from "../infra/emulator/shared/loopback.js";
import { startRelay } from "./support/relay.js";

/** A relay to an echo server, and a connection through it that has been used once. */
async function startEcho(roundTripMs = 0) {
  const received = [];
  const echo = await listen(
    createServer((socket) => socket.on("data", (chunk) => received.push(`${chunk}`)).pipe(socket)),
  );
  const relay = await startRelay(echo.port, roundTripMs);
  onTestFinished(() => Promise.all([relay.close(), echo.close()]));
  async function send(text, socket = connect(relay.port, "127.0.0.1")) {
    socket.write(text);
    await once(socket, "data");
    return socket;
  }
  return { relay, received, send, socket: await send("first") };
}

test("a new connection costs the TCP handshake's round trip, and a kept one does not", async () => {
  const { relay, send, socket } = await startEcho(4);
  expect(relay.takeRoundTrips()).toBe(2);
  await send("second", socket);
  expect(relay.takeRoundTrips()).toBe(1);
  expect(relay.opened).toBe(1);
});

test("a closed connection ends", async () => {
  const { relay, socket } = await startEcho();
  relay.breakIdle("close");
  await once(socket, "end");
  expect(socket.errored).toBeNull();
});

test("a reset connection fails at once", async () => {
  const { relay, socket } = await startEcho();
  relay.breakIdle("reset");
  await expect(once(socket, "end")).rejects.toMatchObject({ code: "ECONNRESET" });
});

test("a connection that is reset on use looks open until then", async () => {
  const { relay, received, send, socket } = await startEcho();
  relay.breakIdle("reset-on-use");
  await send("new");
  expect(socket.readyState).toBe("open");
  await expect(send("lost", socket)).rejects.toMatchObject({ code: "ECONNRESET" });
  expect(received).toEqual(["first", "new"]);
});

test("a dropped connection stays open and carries nothing, while a new one works", async () => {
  const { relay, received, send, socket } = await startEcho();
  relay.breakIdle("drop");
  socket.write("lost");
  await send("new");
  expect(socket.readyState).toBe("open");
  expect(received).toEqual(["first", "new"]);
});
