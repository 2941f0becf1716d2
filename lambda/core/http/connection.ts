import type { Readable } from "node:stream";
import type { Dispatcher } from "undici";
import Client from "undici/lib/dispatcher/client.js";
import { D1BrokerError, type D1ErrorStage } from "../errors.js";
import type { Identity } from "../identity/identity.js";
import { connectionFailure, type Progress } from "./connection-failure.js";
import type { Route } from "./route.js";
import { secureContextOf } from "./secure-context.js";

export type HttpHeaders = Readonly<Record<string, string | string[] | undefined>>;

export interface HttpRequest {
  readonly method: string;
  readonly path: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly body?: string | Uint8Array | Readable;
  readonly maxReplyBytes: number;
  /** The stage that errors name. */
  readonly stage: D1ErrorStage;
  /** Called when the request is about to be written. From then on it may have been carried out. */
  readonly onSend?: () => void;
}

export interface HttpReply {
  readonly status: number;
  readonly statusText: string;
  readonly headers: HttpHeaders;
  readonly body: Buffer;
}

/** One mTLS connection to D1, for one request at a time. It follows no redirect and repeats no request. */
export class Connection {
  readonly #closer = new AbortController();
  readonly #progress: Progress = { sent: false, accepted: false };
  readonly #route: Route;
  #dispatcher?: Dispatcher;

  constructor(
    route: Route,
    readonly identity: Identity,
  ) {
    this.#route = route;
  }

  /** Sends a request and reads the whole reply. After a failure the connection is closed. */
  async send(request: HttpRequest, signal: AbortSignal): Promise<HttpReply> {
    const close = () => this.close();
    this.#progress.sent = false;
    signal.addEventListener("abort", close);
    try {
      this.#dispatcher ??= await this.#createDispatcher();
      signal.throwIfAborted();
      return await this.#dispatch(this.#dispatcher, request);
    } catch (error) {
      this.close();
      const { identity } = this;
      throw connectionFailure(error, { ...this.#progress, origin: this.#route.origin, identity, stage: request.stage });
    } finally {
      signal.removeEventListener("abort", close);
    }
  }

  close(): void {
    this.#dispatcher?.destroy(() => {});
    // undici leaves a socket alone while it is still connecting.
    if (!this.#progress.sent) this.#closer.abort();
  }

  async #createDispatcher(): Promise<Dispatcher> {
    const { origin, proxy } = this.#route;
    const { signal } = this.#closer;
    // Stated outright, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn verification off.
    const tls = { secureContext: secureContextOf(this.identity), rejectUnauthorized: true, maxCachedSessions: 0 };
    if (!proxy) return new Client(origin, { connect: { ...tls, signal } });
    const { createProxyDispatcher } = await import("./proxy-dispatcher.js");
    return createProxyDispatcher(proxy, tls, signal);
  }

  #dispatch(dispatcher: Dispatcher, request: HttpRequest): Promise<HttpReply> {
    const { method, path, headers, body, maxReplyBytes, stage } = request;
    const { origin } = this.#route;
    return new Promise((resolve, reject) => {
      let head: Omit<HttpReply, "body"> = { status: 0, statusText: "", headers: {} };
      const chunks: Buffer[] = [];
      let size = 0;
      dispatcher.dispatch(
        { origin, method, path, headers, body, idempotent: false },
        {
          onRequestStart: () => {
            this.#progress.sent = true;
            request.onSend?.();
          },
          onResponseStart: (_, status, replyHeaders, statusText = "") => {
            this.#progress.accepted = true;
            head = { status, statusText, headers: replyHeaders };
          },
          onResponseData: (controller, chunk) => {
            chunks.push(chunk);
            size += chunk.length;
            if (size <= maxReplyBytes) return;
            const reason = `D1 answered ${head.status} with more than ${maxReplyBytes / 1024} KiB.`;
            controller.abort(new D1BrokerError({ code: "D1_BAD_REPLY", stage, reason, upstreamStatus: head.status }));
          },
          onResponseEnd: () => resolve({ ...head, body: Buffer.concat(chunks) }),
          onResponseError: (_, error) => reject(error),
        },
      );
    });
  }
}
