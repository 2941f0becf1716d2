import type { Agent } from "node:http";
import type { Duplex } from "node:stream";
import { isRecentlyUsed } from "../clock.js";
import { regionOf, sdkOptions } from "./sdk-options.js";

type Module = "node:http" | "node:https";

const agents = new Map<Module, Agent>();
const idleSinceMs = new WeakMap<Duplex, number>();

function createAgent(module: Module): Agent {
  const options = { keepAlive: true, noDelay: true, rejectUnauthorized: true };
  const agent = new (process.getBuiltinModule(module).Agent)(options);
  agents.set(module, agent);
  return agent.on("free", (socket: Duplex) => idleSinceMs.set(socket, Date.now()));
}

/** The agent for the next request to AWS. Its connections that may have sat through a freeze have been closed. */
export function keptAgent(module: Module): Agent {
  const agent = agents.get(module) ?? createAgent(module);
  for (const sockets of Object.values(agent.freeSockets)) {
    for (const socket of sockets ?? []) if (!isRecentlyUsed(Date.now(), idleSinceMs.get(socket) ?? 0)) socket.destroy();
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
