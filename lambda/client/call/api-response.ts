import { D1BrokerError } from "../../core/errors.js";
import type { HttpReply } from "../../core/mtls/connection.js";
import type { ApiRequest } from "./api-request.js";

/** Replies are read whole, so that no socket is left mid-reply when Lambda freezes the process. */
export const MAX_REPLY_BYTES = 16 * 1024 * 1024;

const BODILESS_STATUSES = [204, 205, 304];
const REDIRECT_STATUSES = [301, 302, 303, 307, 308];

const DECODERS = new Map<string, "gunzipSync" | "inflateSync" | "brotliDecompressSync">([
  ["gzip", "gunzipSync"],
  ["deflate", "inflateSync"],
  ["br", "brotliDecompressSync"],
]);

function badReply({ correlationId }: ApiRequest, upstreamStatus: number, problem: string): D1BrokerError {
  const reason = `D1 answered ${upstreamStatus}, ${problem}.`;
  return new D1BrokerError({ code: "D1_BAD_REPLY", stage: "api", reason, upstreamStatus, correlationId });
}

function decodeBody(request: ApiRequest, { status, headers, body }: HttpReply): Buffer {
  const decode = body.length ? DECODERS.get(String(headers["content-encoding"]).toLowerCase()) : undefined;
  try {
    return decode ? process.getBuiltinModule("node:zlib")[decode](body, { maxOutputLength: MAX_REPLY_BYTES }) : body;
  } catch {
    throw badReply(request, status, "with a compressed body that is damaged or too large");
  }
}

/** Node loads all of its fetch at the first use of `Response`. This makes that happen while D1 is working. */
export function preloadResponse(): void {
  setImmediate(() => Response);
}

/** Checks D1's reply, and returns its body decompressed, or null if such a reply has none. */
export function readReply(request: ApiRequest, reply: HttpReply): Buffer | null {
  const { status } = reply;
  if (status < 200 || status > 599) throw badReply(request, status, "which is not a final HTTP status");
  if (request.refusesRedirect && REDIRECT_STATUSES.includes(status)) {
    throw badReply(request, status, 'and redirect is "error"');
  }
  const hasNoBody = request.method === "HEAD" || BODILESS_STATUSES.includes(status);
  return hasNoBody ? null : decodeBody(request, reply);
}

/** D1's reply as the platform's own `Response`. */
export function toResponse(request: ApiRequest, reply: HttpReply): Response {
  const { status, headers } = reply;
  const response = new Response(readReply(request, reply), {
    status,
    statusText: reply.statusText.replace(/[^\x20-\x7e]/g, ""),
    headers: Object.entries({ ...headers, "x-correlation-id": request.correlationId }).flatMap(([name, values]) =>
      [values ?? []].flat().map((value) => [name, value]),
    ),
  });
  const { origin, pathname, search } = request.url;
  return Object.defineProperty(response, "url", { value: origin + pathname + search });
}
