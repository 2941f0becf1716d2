import type { OutgoingHttpHeaders } from "node:http";
import type { Progress } from "../client/call/api-call.js";

/** A caller's request, admitted and read whole. */
export interface ProxyRequest {
  readonly method: string;
  /** The path with its query, as it was sent. */
  readonly target: string;
  /** Those that may be passed on. */
  readonly headers: Readonly<Record<string, string>>;
  readonly body: Buffer;
  /** What is left of the caller's deadline, if it stated one. */
  readonly timeoutMs?: number;
  /** Aborts when the caller hangs up. */
  readonly signal: AbortSignal;
  readonly progress: Pick<Progress, "sends">;
}

export interface ProxyResponse {
  readonly status: number;
  readonly headers: OutgoingHttpHeaders;
  readonly body: Buffer | string | null;
}

export type RouteHandler = (request: ProxyRequest) => Promise<ProxyResponse>;

export function jsonResponse(status: number, json: unknown, headers?: OutgoingHttpHeaders): ProxyResponse {
  const body = JSON.stringify(json);
  const own = {
    "content-type": "application/json",
    "content-length": Buffer.byteLength(body),
    "cache-control": "no-store",
  };
  return { status, headers: { ...own, ...headers }, body };
}
