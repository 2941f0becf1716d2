import { randomUUID } from "node:crypto";
import { Readable } from "node:stream";
import { CORRELATION_ID_PATTERN, USER_ID_PATTERN } from "../core/environments.js";
import { errorName, printable } from "../core/outside-data.js";
import { invalidRequest } from "../core/protocol.js";

/** A call to a D1 API, checked and ready to send. */
export interface ApiRequest {
  readonly url: URL;
  readonly method: string;
  readonly headers: Readonly<Record<string, string>>;
  /** A stream can be sent only once. */
  readonly body?: Uint8Array | Readable;
  readonly correlationId: string;
  readonly signal?: AbortSignal;
  readonly refusesRedirect: boolean;
}

/** These belong to the connection. `host` would also change the name that the server's certificate is checked for. */
const OWN_HEADERS = new Set([
  "host",
  "connection",
  "keep-alive",
  "upgrade",
  "expect",
  "transfer-encoding",
  "content-length",
  "proxy-authorization",
]);

/** Anything else, such as another library's Request, would turn into a path like "[object Request]". */
function targetOf(input: string | URL | Request): string {
  if (input instanceof Request) return input.url;
  if (typeof input === "string" || input instanceof URL) return String(input);
  throw invalidRequest(
    "The first argument is not a string, a URL or the global Request.",
    "Pass the path and an init object.",
  );
}

function resolveUrl(origin: string, target: string): URL {
  const url = URL.canParse(target, origin) ? new URL(target, origin) : undefined;
  if (url?.protocol === "https:" && url.origin === origin && !url.username && !url.password) return url;
  const where = url?.host && url.origin !== origin ? printable(`${url.protocol}//${url.host}`) : "This URL";
  throw invalidRequest(`${where} is not D1's origin, ${origin}.`, 'Pass a path such as "/banking/v1/...".');
}

function toRequest(url: URL, input: string | URL | Request, init: RequestInit | undefined): Request {
  try {
    // The signal is left out because a Request keeps a listener on it until it is collected.
    const options = { duplex: "half", ...init, signal: null } as const;
    return new Request(input instanceof Request ? input : url, options);
  } catch (error) {
    // fetch's own message quotes the header's value.
    throw invalidRequest(
      `The method, a header or the body is not valid for fetch (${errorName(error)}).`,
      "Check for a body on GET or HEAD, a body already read, and line breaks or non-Latin text in a header.",
    );
  }
}

function isStream(body: unknown): boolean {
  return typeof body === "object" && body !== null && Symbol.asyncIterator in body;
}

/** Reads fetch's arguments by fetch's own rules, and refuses any destination but D1. */
export async function prepareRequest(
  origin: string,
  input: string | URL | Request,
  init?: RequestInit,
): Promise<ApiRequest> {
  const url = resolveUrl(origin, targetOf(input));
  const request = toRequest(url, input, init);

  const headers = Object.fromEntries([...request.headers].filter(([name]) => !OWN_HEADERS.has(name)));
  const correlationId = headers["x-correlation-id"] ?? randomUUID();
  if (!CORRELATION_ID_PATTERN.test(correlationId)) {
    throw invalidRequest("x-correlation-id must be 1 to 64 letters, digits, '_' or '-'.");
  }
  if (!USER_ID_PATTERN.test(headers["x-user-id"] ?? "none")) {
    throw invalidRequest("x-user-id must be 1 to 15 letters, digits, '_' or '-'.");
  }

  const stream = request.body && isStream(init?.body) ? Readable.from(request.body, { objectMode: false }) : undefined;
  return {
    url,
    method: request.method,
    headers: { accept: "*/*", ...headers, "x-correlation-id": correlationId },
    body: stream ?? (request.body ? new Uint8Array(await request.arrayBuffer()) : undefined),
    correlationId,
    signal: init?.signal ?? (input instanceof Request ? input.signal : undefined),
    refusesRedirect: request.redirect === "error",
  };
}
