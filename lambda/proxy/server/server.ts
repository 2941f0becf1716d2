import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { type AddressInfo, Server, type Socket } from "node:net";
import { onAbort } from "../../core/async/abort.js";
import { CORRELATION_ID_PATTERN } from "../../core/environments.js";
import { asBrokerError, D1BrokerError } from "../../core/errors.js";
import { invalidRequest } from "../../core/protocol.js";
import { errorName } from "../../core/untrusted-input.js";
import { errorResponse, HttpError } from "../failures.js";
import { endToEnd } from "../headers.js";
import { jsonResponse, type ProxyResponse } from "../messages.js";
import type { Router } from "../routes.js";
import { CallerConnection } from "./caller-connection.js";
import { readBody, statedTimeoutMs, tokenCheck } from "./read-request.js";
import { HOST } from "./settings.js";

export const HEALTH_PATH = "/_proxy/health";

const MAX_CALLS = 1024;

/** A smaller answer fits into the socket's buffer, whether or not the caller reads. */
const UNBUFFERED_BYTES = 64 * 1024;

const SERVER_OPTIONS = {
  maxHeaderSize: 16 * 1024,
  headersTimeout: 5000,
  requestTimeout: 10_000,
  connectionsCheckingInterval: 1000,
  // Longer than callers' pools keep a connection, so that none is closed just as it is used.
  keepAliveTimeout: 30 * 60_000,
  requireHostHeader: false,
};

export interface ServerParts {
  readonly token: string;
  readonly router: Router;
  readonly log: (entry: object) => void;
}

function unreadable(name: string): D1BrokerError {
  if (name === "HPE_HEADER_OVERFLOW") return new HttpError(431, "The headers are over 16 KiB.", "Send fewer.");
  // Node's own answer would be 408, after which OkHttp sends again.
  if (name === "ERR_HTTP_REQUEST_TIMEOUT") {
    return invalidRequest("The request came too slowly.", "Send its headers within 5 s, and all of it within 10 s.");
  }
  return invalidRequest(
    `The request is not valid HTTP/1.1 (${name}).`,
    "Percent-encode the path, and use http:// with no TLS or HTTP/2.",
  );
}

function busy(reason: string): D1BrokerError {
  return new D1BrokerError({ code: "PROXY_BUSY", stage: "request", reason: `${reason} Nothing was sent to D1.` });
}

function write(response: ServerResponse, { status, headers, body }: ProxyResponse): void {
  const { socket } = response;
  if (socket && body && body.length > UNBUFFERED_BYTES) {
    // A caller that has stopped reading must not keep its place, or hold up a stop.
    socket.setTimeout(SERVER_OPTIONS.requestTimeout);
    response.prependOnceListener("finish", () => socket.setTimeout(0));
  }
  response.writeHead(status, headers).end(body ?? undefined);
}

/** Serves the routes on loopback. Once it has passed a request on, it always answers it. */
export class ProxyServer {
  readonly #parts: ServerParts;
  readonly #checkToken: (request: IncomingMessage) => void;
  readonly #server = createServer(SERVER_OPTIONS, (request, response) => void this.#serve(request, response));
  #calls = 0;
  /** Set once the proxy is stopping. */
  #onIdle?: () => void;

  constructor(parts: ServerParts) {
    this.#parts = parts;
    this.#checkToken = tokenCheck(parts.token);
    const refuse = (socket: Socket, error: D1BrokerError) => {
      parts.log({ message: "refused", code: error.code, reason: error.reason });
      CallerConnection.of(socket).refuse(error);
    };
    this.#server.on("checkExpectation", (request, response) => void this.#serve(request, response));
    this.#server.on("clientError", (error, socket: Socket) => {
      // A pool may open a connection ahead of need, and would take an answer on it for that of its first request.
      if (!socket.writable || !socket.bytesRead) socket.destroy();
      else refuse(socket, unreadable(errorName(error)));
    });
    this.#server.on("connect", (_, socket: Socket) => {
      const fix = "Use the proxy's address as the base URL, and not as an HTTP proxy.";
      refuse(
        socket.on("error", () => {}),
        invalidRequest("The proxy makes no tunnel.", fix),
      );
    });
  }

  /** Returns the port. */
  async listen(port: number): Promise<number> {
    await once(this.#server.listen({ port, host: HOST, backlog: 2 * MAX_CALLS }), "listening");
    return (this.#server.address() as AddressInfo).port;
  }

  /** Takes no further call, and resolves when those under way have been answered. */
  async stop(): Promise<void> {
    // HTTP's own close would also cut off an answer that is still being written.
    Server.prototype.close.call(this.#server);
    await new Promise<void>((resolve) => {
      this.#onIdle = resolve;
      if (!this.#calls) resolve();
    });
  }

  /** Counts a call until its answer has left, or its caller has. It returns what to call when the request has been read. */
  #admit(connection: CallerConnection, response: ServerResponse): () => void {
    if (this.#onIdle) throw busy("The proxy is stopping.");
    if (this.#calls >= MAX_CALLS) throw busy(`The proxy has ${MAX_CALLS} calls under way.`);
    this.#calls++;
    let hasBegun = false;
    const end = () => {
      stopListening();
      response.off("finish", end);
      if (hasBegun) connection.callEnded();
      if (--this.#calls === 0) this.#onIdle?.();
    };
    const stopListening = onAbort(connection.signal, end);
    response.on("finish", end);
    return () => {
      hasBegun = true;
      connection.callBegan();
    };
  }

  async #serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method = "", url: target = "" } = request;
    const [path = ""] = target.split("?", 1);
    if (path === HEALTH_PATH && /^(?:GET|HEAD)$/.test(method) && !this.#onIdle) {
      return write(response, jsonResponse(200, { status: "ok" }));
    }
    const startMs = performance.now();
    const connection = CallerConnection.of(request.socket);
    const { signal } = connection;
    const headers = endToEnd(request.headers, [this.#parts.token]) as Record<string, string>;
    headers["x-correlation-id"] ??= randomUUID();
    const correlationId = CORRELATION_ID_PATTERN.test(headers["x-correlation-id"])
      ? headers["x-correlation-id"]
      : undefined;
    const progress = { sends: 0 };
    let [name, failure]: [string?, object?] = [];
    try {
      this.#checkToken(request);
      const [routeName, route] = this.#parts.router(method, path);
      name = routeName;
      const statedMs = statedTimeoutMs(request);
      signal.throwIfAborted();
      const begin = this.#admit(connection, response);
      const reading = readBody(request);
      const body = reading instanceof Promise ? await reading : reading;
      begin();
      const timeoutMs = statedMs && statedMs - (performance.now() - startMs);
      write(response, await route({ method, target, headers, body, timeoutMs, signal, progress }));
    } catch (thrown) {
      const error = thrown instanceof HttpError ? thrown : asBrokerError(thrown, "request");
      const answer = errorResponse(error, progress.sends > 0, correlationId);
      // The reason for a caller's mistake may name a part of its request.
      failure = signal.aborted
        ? { code: "ABORTED" }
        : { code: error.code, reason: answer.status >= 500 ? error.reason : undefined };
      if (!signal.aborted) write(response, answer);
    }
    const status = signal.aborted ? undefined : response.statusCode;
    const durationMs = Math.round(performance.now() - startMs);
    this.#parts.log({ route: name, method, status, ...failure, durationMs, sends: progress.sends, correlationId });
  }
}
