// A TCP relay that imitates a bad network: slow or lost handshakes, and addresses that do not answer.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { resolve } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import { onTestFinished } from "vitest";

const NEVER_ACCEPTS = `
  const { parentPort, workerData } = require("node:worker_threads");
  require("node:net").createServer().listen({ ...workerData, backlog: 1 }, () => {
    parentPort.postMessage("listening");
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  });`;

/** Linux drops connection requests for a listener whose queue is full, as a firewall would. */
async function silence(host, port) {
  const worker = new Worker(NEVER_ACCEPTS, { eval: true, workerData: { host, port } });
  await once(worker, "message");
  const fillers = [1, 2].map(() => connect(port, host).on("error", () => {}));
  await Promise.all(fillers.map((socket) => once(socket, "connect")));
  onTestFinished(async () => {
    for (const socket of fillers) socket.destroy();
    await worker.terminate();
  });
}

/**
 * A TCP relay to a loopback port, reached by the name "localhost" in a process that has `variables`. Of its
 * `addresses`, the `live` one relays, a `silent` one drops packets, and any other refuses. `before(socket, number)` may
 * hold a connection up, or end it.
 */
export async function startFront(targetPort, options = {}) {
  const { addresses = ["127.0.0.1"], live = addresses.at(-1) ?? "127.0.0.1", silent, before } = options;
  const front = { opened: 0, sockets: new Set(), mostOpen: 0 };
  const server = createServer({ noDelay: true }, async (socket) => {
    front.sockets.add(socket.on("error", () => {}).on("close", () => front.sockets.delete(socket)));
    front.mostOpen = Math.max(front.mostOpen, front.sockets.size);
    const number = ++front.opened;
    await before?.(socket, number);
    if (socket.destroyed) return;
    const upstream = connect({ port: targetPort, host: "127.0.0.1", noDelay: true });
    upstream.on("error", () => socket.destroy());
    socket.on("close", () => upstream.destroy());
    socket.pipe(upstream).pipe(socket);
  });
  await once(server.listen({ port: 0, host: live, backlog: 4096 }), "listening");
  onTestFinished(() => {
    for (const socket of front.sockets) socket.destroy();
    server.close();
  });
  const { port } = server.address();
  if (silent) await silence(silent, port);
  const variables = {
    NODE_OPTIONS: `--require "${resolve("test/support/localhost-addresses.cjs")}"`,
    LOCALHOST_ADDRESSES: addresses.join(),
  };
  return Object.assign(front, { origin: `https://localhost:${port}`, direct: `https://127.0.0.1:${port}`, variables });
}

/** For `before`: holds every connection up. */
export const slowBy = (ms) => () => delay(ms);
