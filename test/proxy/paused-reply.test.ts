import { once } from "node:events";
import { setTimeout as delay } from "node:timers/promises";
import { describe, expect, onTestFinished, test } from "vitest";
import { ClientCore } from "../../lambda/client/client-core.js";
import { forward } from "../../lambda/proxy/forward.js";
import { startStack } from "../support/stack.js";

const FREE_BYTES = 64 * 1024;
const BODY = "0123456789".repeat(7000);

/** Long enough for the end of the connection to arrive during the pause. */
const PAUSE_MS = 100;

const chunk = (text) => `${text.length.toString(16)}\r\n${text}\r\n`;
const chunks = BODY.match(/.{1000}/g).map(chunk);

const REPLIES = {
  "a content-length": `content-length: ${BODY.length}\r\n\r\n${BODY}`,
  "a content-length and connection: close": `connection: close\r\ncontent-length: ${BODY.length}\r\n\r\n${BODY}`,
  "one chunk": `transfer-encoding: chunked\r\n\r\n${chunk(BODY)}${chunk("")}`,
  "many chunks": `transfer-encoding: chunked\r\n\r\n${chunks.join("")}${chunk("")}`,
  "no length": `connection: close\r\n\r\n${BODY}`,
};

async function start() {
  const { emulator, servers, cardPath } = await startStack();
  const client = new ClientCore(emulator.clientOptions);
  onTestFinished(() => client.closeIdle());
  await client.warmUp({ timeoutMs: 30_000, connect: false });
  const request = { method: "GET", target: cardPath, headers: {}, body: Buffer.alloc(0) };
  const send = (onReplySize) => forward(client, { ...request, progress: { sends: 0, onReplySize } });
  return { emulator, servers, send };
}

/** D1 writes a reply, and ends the connection while the proxy waits for room to read on. */
async function forwardWhileFull(reply, ending) {
  const { emulator, servers, send } = await start();
  emulator.injectFault("d1Api", { hang: true });

  let onPause;
  const paused = new Promise((resolve) => {
    onPause = resolve;
  });
  function onReplySize(bytes) {
    if (bytes <= FREE_BYTES) return undefined;
    onPause();
    return delay(PAUSE_MS);
  }
  const requested = once(servers.d1Server, "request");
  const response = send(onReplySize);

  const [{ socket }] = await requested;
  await new Promise((resolve) => socket.write(`HTTP/1.1 200 OK\r\n${reply}`, resolve));
  await paused;
  const tcpSocket = [...servers.d1Listener.sockets].find(({ remotePort }) => remotePort === socket.remotePort);
  if (ending === "resets") tcpSocket.resetAndDestroy();
  else socket.end();
  return response;
}

describe.each(["closes", "resets"])("when D1 %s the connection while a reply waits for memory", (ending) => {
  test.each(Object.keys(REPLIES))("a whole reply with %s is passed on", async (framing) => {
    const { body } = await forwardWhileFull(REPLIES[framing], ending);
    expect(String(body)).toBe(BODY);
  });

  test.each(["a content-length", "many chunks"])("a reply with %s that lacks its end fails", async (framing) => {
    await expect(forwardWhileFull(REPLIES[framing].slice(0, -100), ending)).rejects.toMatchObject({
      retryable: false,
      reason: expect.stringContaining("may have carried out"),
    });
  });
});

test("a connection is reused after a reply that was read at once, but not after one that waited", async () => {
  const { servers, send } = await start();
  const ports = [];
  servers.d1Server.on("request", ({ socket }) => ports.push(socket.remotePort));
  await send(() => undefined);
  await send(() => delay(1));
  await send(() => undefined);
  expect(ports[1]).toBe(ports[0]);
  expect(ports[2]).not.toBe(ports[1]);
});
