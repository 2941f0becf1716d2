import type { Agent } from "node:http";
import type { Duplex } from "node:stream";
import { isRecentlyUsed } from "../async/clock.js";
import { regionOf, sdkOptions } from "./sdk-options.js";

type Module = "node:http" | "node:https";

/** A request on a kept connection that has had no answer for this long may never get one. */
const SILENCE_MS = 400;

const agents = new Map<Module, Agent>();
/** When each kept connection last became idle, or was taken again. */
const changedAtMs = new WeakMap<Duplex, number>();
let brokeAtMs = 0;

function onBroken(): void {
  brokeAtMs = Date.now();
}

function createAgent(module: Module): Agent {
  const options = { keepAlive: true, noDelay: true, rejectUnauthorized: true };
  const agent = new (process.getBuiltinModule(module).Agent)(options);
  const reuse = agent.reuseSocket.bind(agent);
  agent.reuseSocket = (socket, request) => {
    changedAtMs.set(socket, Date.now());
    // An attempt that we gave up says nothing of the other connections.
    request.once("error", (error) => error.name === "AbortError" || onBroken());
    reuse(socket, request);
  };
  agents.set(module, agent);
  return agent.on("free", (socket: Duplex) => changedAtMs.set(socket, Date.now()));
}

const socketsIn = (byHost: Agent["sockets"]) => Object.values(byHost).flatMap((sockets) => sockets ?? []);

/**
 * The agent for the next request to AWS, without its connections that may be dead: those that may have sat through a
 * freeze, and those that have been idle since before another kept one broke or fell silent.
 */
export function keptAgent(module: Module): Agent {
  const agent = agents.get(module) ?? createAgent(module);
  const nowMs = Date.now();
  const takenAtMs = socketsIn(agent.sockets).map((socket) => changedAtMs.get(socket) ?? 0);
  const troubleAtMs = Math.max(Math.min(brokeAtMs, nowMs), ...takenAtMs.filter((atMs) => nowMs - atMs >= SILENCE_MS));
  for (const socket of socketsIn(agent.freeSockets)) {
    const idleSinceMs = changedAtMs.get(socket) ?? 0;
    if (idleSinceMs <= troubleAtMs || !isRecentlyUsed(nowMs, idleSinceMs)) socket.destroy();
  }
  return agent;
}

/** Gives the SDK client for the next request: the one passed in, or one in the resource's region on those agents. */
export function sdkClients<Client>(given: Client | undefined) {
  const byRegion = new Map<string | undefined, Client>();
  return (Class: new (options: object) => Client, resource: string): Client => {
    if (given) return given;
    const requestHandler = { httpAgent: keptAgent("node:http"), httpsAgent: keptAgent("node:https") };
    const client = byRegion.get(regionOf(resource)) ?? new Class({ ...sdkOptions(resource), requestHandler });
    byRegion.set(regionOf(resource), client);
    return client;
  };
}
