import type { Agent } from "node:http";
import type { Duplex } from "node:stream";
import { isRecentlyUsed } from "../async/clock.js";
import { regionOf, sdkOptions } from "./sdk-options.js";

type Module = "node:http" | "node:https";

/** A request on a reused connection that has had no response for this long may never get one. */
const SILENCE_MS = 400;

const agents = new Map<Module, Agent>();
/** When each keep-alive connection last became idle, or was reused. */
const changedAtMs = new WeakMap<Duplex, number>();
let resetAtMs = 0;

function onBroken(): void {
  resetAtMs = Date.now();
}

function createAgent(module: Module): Agent {
  const options = { keepAlive: true, noDelay: true, rejectUnauthorized: true };
  const agent = new (process.getBuiltinModule(module).Agent)(options);
  const reuse = agent.reuseSocket.bind(agent);
  agent.reuseSocket = (socket, request) => {
    changedAtMs.set(socket, Date.now());
    // An attempt that we aborted says nothing about the other connections.
    request.once("error", (error) => error.name === "AbortError" || onBroken());
    reuse(socket, request);
  };
  agents.set(module, agent);
  return agent.on("free", (socket: Duplex) => changedAtMs.set(socket, Date.now()));
}

const socketsIn = (byHost: Agent["sockets"]) => Object.values(byHost).flatMap((sockets) => sockets ?? []);

/**
 * Returns the agent for the next request to AWS. It first closes the idle connections that may be dead: those that may
 * have sat through a Lambda freeze, and those that have been idle since before another one was reset or stalled.
 */
export function keepAliveAgent(module: Module): Agent {
  const agent = agents.get(module) ?? createAgent(module);
  const nowMs = Date.now();
  const takenAtMs = socketsIn(agent.sockets).map((socket) => changedAtMs.get(socket) ?? 0);
  const suspectUntilMs = Math.max(
    Math.min(resetAtMs, nowMs),
    ...takenAtMs.filter((atMs) => nowMs - atMs >= SILENCE_MS),
  );
  for (const socket of socketsIn(agent.freeSockets)) {
    const idleSinceMs = changedAtMs.get(socket) ?? 0;
    if (idleSinceMs <= suspectUntilMs || !isRecentlyUsed(nowMs, idleSinceMs)) socket.destroy();
  }
  return agent;
}

/** Returns the SDK client for the next request: the one passed in, or one in the resource's region on those agents. */
export function sdkClients<Client>(given: Client | undefined) {
  const byRegion = new Map<string | undefined, Client>();
  return (Class: new (options: object) => Client, resource: string): Client => {
    if (given) return given;
    const requestHandler = { httpAgent: keepAliveAgent("node:http"), httpsAgent: keepAliveAgent("node:https") };
    const client = byRegion.get(regionOf(resource)) ?? new Class({ ...sdkOptions(resource), requestHandler });
    byRegion.set(regionOf(resource), client);
    return client;
  };
}
