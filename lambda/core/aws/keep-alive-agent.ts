import type { Agent } from "node:http";
import type { Agent as HttpsAgent } from "node:https";
import type { Duplex } from "node:stream";
import { isWithin } from "../async/clock.js";
import { MAX_IDLE_MS } from "../network/idle-timeout.js";
import { isAwsViaProxy, withHttpsProxy } from "../network/proxy-agent.js";

type Module = "node:http" | "node:https";

/** A request on a reused connection that has had no response for this long may never get one. */
const STALL_MS = 400;

const agents = new Map<Module, Agent>();
/** When each connection's last request began. Its response may have been read much later, after a freeze. */
const lastUse = new WeakMap<Duplex, { readonly atMs: number; readonly isReuse: boolean }>();
const freedAtMs = new WeakMap<Duplex, number>();
let resetAtMs = 0;

function createAgent(module: Module): Agent {
  const options = { keepAlive: true, noDelay: true, rejectUnauthorized: true };
  const agent = new (process.getBuiltinModule(module).Agent)(options);
  const [connect, reuse] = [agent.createConnection.bind(agent), agent.reuseSocket.bind(agent)];
  agent.createConnection = (...args) => {
    const socket = connect(...args);
    if (socket) lastUse.set(socket, { atMs: Date.now(), isReuse: false });
    return socket;
  };
  agent.reuseSocket = (socket, request) => {
    lastUse.set(socket, { atMs: Date.now(), isReuse: true });
    request.once("error", (error) => {
      // An attempt that we aborted says nothing about the other connections.
      if (error.name !== "AbortError") resetAtMs = Date.now();
    });
    reuse(socket, request);
  };
  if (module === "node:https" && isAwsViaProxy()) withHttpsProxy(agent as HttpsAgent);
  agents.set(module, agent);
  return agent.on("free", (socket: Duplex) => freedAtMs.set(socket, Date.now()));
}

const socketsIn = (byHost: Agent["sockets"]) => Object.values(byHost).flatMap((sockets) => sockets ?? []);

/**
 * Returns the agent for the next request to AWS. It first closes the idle connections that may be dead: those that may
 * have sat through a Lambda freeze, and those that have been idle since before another one was reset or stalled.
 */
export function keepAliveAgent(module: Module): Agent {
  const agent = agents.get(module) ?? createAgent(module);
  const nowMs = Date.now();
  const stalledAtMs = socketsIn(agent.sockets).map((socket) => {
    const use = lastUse.get(socket);
    return use?.isReuse && nowMs - use.atMs >= STALL_MS ? use.atMs : 0;
  });
  const lastTroubleAtMs = Math.max(Math.min(resetAtMs, nowMs), ...stalledAtMs);
  for (const socket of socketsIn(agent.freeSockets)) {
    const isSuspect = (freedAtMs.get(socket) ?? 0) <= lastTroubleAtMs;
    if (isSuspect || !isWithin(nowMs, lastUse.get(socket)?.atMs ?? 0, MAX_IDLE_MS)) socket.destroy();
  }
  return agent;
}
