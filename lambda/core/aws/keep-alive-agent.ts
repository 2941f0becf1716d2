import type { Agent } from "node:http";
import type { Agent as HttpsAgent } from "node:https";
import type { Duplex } from "node:stream";
import { isWithin } from "../async/clock.js";
import { IDLE_TIMEOUT_MS } from "../network/idle-timeout.js";
import { isAwsViaProxy, withHttpsProxy } from "../network/proxy-agent.js";

type Module = "node:http" | "node:https";

/** A request on a reused connection that has had no response for this long may never get one. */
const STALL_MS = 400;

const socketsIn = (byHost: Agent["sockets"]) => Object.values(byHost).flatMap((sockets) => sockets ?? []);

/** Keep-alive agents for AWS, which judge idle connections by the wall clock. */
export class KeepAliveAgents {
  readonly #idleTimeoutMs: number;
  readonly #agents = new Map<Module, Agent>();
  /** When each connection's last request began. Its response may have been read much later, after a freeze. */
  readonly #lastUse = new WeakMap<Duplex, { readonly atMs: number; readonly isReuse: boolean }>();
  readonly #freedAtMs = new WeakMap<Duplex, number>();
  #resetAtMs = 0;

  constructor(idleTimeoutMs: number) {
    this.#idleTimeoutMs = idleTimeoutMs;
  }

  /**
   * Returns the agent for the next request. It first closes the idle connections that may be dead: those that are past
   * the idle timeout, and those that have been idle since before another one was reset or stalled.
   */
  get(module: Module): Agent {
    const agent = this.#agents.get(module) ?? this.#create(module);
    const nowMs = Date.now();
    const stalledAtMs = socketsIn(agent.sockets).map((socket) => {
      const use = this.#lastUse.get(socket);
      const isStalled = use?.isReuse && nowMs - use.atMs >= STALL_MS;
      return isStalled ? use.atMs : 0;
    });
    const lastTroubleAtMs = Math.max(Math.min(this.#resetAtMs, nowMs), ...stalledAtMs);
    for (const socket of socketsIn(agent.freeSockets)) {
      const isSuspect = (this.#freedAtMs.get(socket) ?? 0) <= lastTroubleAtMs;
      if (isSuspect || this.#isIdleFor(socket, this.#idleTimeoutMs)) socket.destroy();
    }
    return agent;
  }

  /** The open connections that have been idle for longer than is always safe. */
  longIdleSockets(): Duplex[] {
    const idle = [...this.#agents.values()].flatMap((agent) => socketsIn(agent.freeSockets));
    return idle.filter((socket) => !socket.destroyed && this.#isIdleFor(socket, IDLE_TIMEOUT_MS.default));
  }

  #isIdleFor(socket: Duplex, durationMs: number): boolean {
    return !isWithin(Date.now(), this.#lastUse.get(socket)?.atMs ?? 0, durationMs);
  }

  #create(module: Module): Agent {
    const options = { keepAlive: true, noDelay: true, rejectUnauthorized: true };
    const agent = new (process.getBuiltinModule(module).Agent)(options);
    const connect = agent.createConnection.bind(agent);
    const reuse = agent.reuseSocket.bind(agent);
    agent.createConnection = (...args) => {
      const socket = connect(...args);
      if (socket) this.#lastUse.set(socket, { atMs: Date.now(), isReuse: false });
      return socket;
    };
    agent.reuseSocket = (socket, request) => {
      this.#lastUse.set(socket, { atMs: Date.now(), isReuse: true });
      request.once("error", (error) => {
        // An attempt that we aborted says nothing about the other connections.
        if (error.name !== "AbortError") this.#resetAtMs = Date.now();
      });
      reuse(socket, request);
    };
    if (module === "node:https" && isAwsViaProxy()) withHttpsProxy(agent as HttpsAgent);
    this.#agents.set(module, agent);
    return agent.on("free", (socket: Duplex) => this.#freedAtMs.set(socket, Date.now()));
  }
}

/** For Lambda and Secrets Manager, whose requests are minutes apart. */
export const defaultAgents = /* @__PURE__ */ new KeepAliveAgents(IDLE_TIMEOUT_MS.default);

/** A request to KMS is on every cardholder's path and is safe to repeat, so it tries an old connection first. */
export const kmsAgents = /* @__PURE__ */ new KeepAliveAgents(IDLE_TIMEOUT_MS.max);
