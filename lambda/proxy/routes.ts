import { isUtf8 } from "node:buffer";
import querystring from "node:querystring";
import { resolveUrl } from "../client/call/api-url.js";
import { OWN_ROUTES, type RouteName } from "../core/allow-list.js";
import { systemClock } from "../core/async/clock.js";
import { withTimeout } from "../core/async/timeout.js";
import type { D1ErrorStage } from "../core/errors.js";
import { invalidRequest } from "../core/protocol.js";
import { isRecord, parseJson, tryParse } from "../core/untrusted-input.js";
import type { LoginRequest } from "../login-token/index.js";
import { assertAllowed, assertBodyAllowed, notAllowed, withoutRouting } from "./allowed.js";
import { HttpError } from "./failures.js";
import { forward } from "./forward.js";
import { jsonResponse, type ProxyRequest, type RouteHandler } from "./messages.js";
import { notConfigured, type Services } from "./services.js";

export const HEALTH_PATH = "/_proxy/health";
export const HEALTHY = jsonResponse(200, '{"status":"ok"}');

/** Also matches behind a mistaken base URL: such a request holds card data in the clear, and must not go to D1. */
const OWN_PATH = /^\/+(?:\.\/+)*_proxy(?:\/|$)|_proxy\/+(?:encrypt|decrypt|login-token)\/*$/i;

/** Finds a request's handler and the name that the log knows it by, or throws. */
export type Router = (request: Pick<ProxyRequest, "method" | "target" | "headers">) => [RouteName, RouteHandler];

function readJson(body: Buffer): object {
  if (!isUtf8(body)) throw invalidRequest("The body is not UTF-8.", "Encode the JSON as UTF-8.");
  const json = parseJson(body.toString().replace(/^\ufeff/, ""));
  if (typeof json === "object" && json !== null) return json;
  throw invalidRequest("The body is not a JSON object.", "Send the fields as JSON text, and not as base64.");
}

/** `work` returns JSON text. */
function jsonRoute(stage: D1ErrorStage, work: (json: object, signal?: AbortSignal) => Promise<string>): RouteHandler {
  return async ({ body, timeoutMs, signal }) => {
    const run = async (limited?: AbortSignal) => work(readJson(body), limited);
    const limit = timeoutMs === undefined ? undefined : { timeoutMs, signal, stage, service: "KMS" };
    return jsonResponse(200, await (limit ? withTimeout(systemClock, limit, run) : run(signal)));
  };
}

function createHandlers({ d1, encrypt, decrypt, "login-token": mint }: Services): Record<RouteName, RouteHandler> {
  return {
    d1: async (request) => forward(d1 ?? notConfigured("d1"), request),
    encrypt: jsonRoute("request", async (json) =>
      JSON.stringify({ encryptedData: await (encrypt ?? notConfigured("encrypt"))(json) }),
    ),
    decrypt: jsonRoute("decrypt", async (json, signal) => {
      const { encryptedData } = isRecord(json) ? json : {};
      if (typeof encryptedData === "string") return (decrypt ?? notConfigured("decrypt"))(encryptedData, signal);
      throw invalidRequest("The body has no text in encryptedData.", 'Send {"encryptedData":"..."}, as D1 gave it.');
    }),
    "login-token": jsonRoute("sign", async (json, signal) =>
      JSON.stringify(await (mint ?? notConfigured("login-token"))(json as LoginRequest, { signal })),
    ),
  };
}

export function createRouter(services: Services): Router {
  const { allow, d1 } = services;
  const handlers = createHandlers(services);
  const ownRoutes = new Map(Object.keys(OWN_ROUTES).map((name) => [`/_proxy/${name}`, name as RouteName]));
  const forwardAllowed: RouteHandler = async (request) => {
    assertBodyAllowed(request);
    return handlers.d1({ ...request, headers: withoutRouting(request.headers) });
  };

  return ({ method, target, headers }) => {
    const [path = ""] = target.split("?", 1);
    if (!OWN_PATH.test(path.includes("%") ? querystring.unescape(path) : path)) {
      if (!allow) return ["d1", handlers.d1];
      const url = d1 && tryParse(() => resolveUrl(d1.api.origin, target));
      if (!url) throw notAllowed();
      assertAllowed(allow, method, url, headers);
      return ["d1", forwardAllowed];
    }
    if (allow?.every(({ text }) => text !== `${method} ${path}`)) throw notAllowed();
    const name = ownRoutes.get(path);
    if (name && method === "POST") return [name, handlers[name]];
    if (name) throw new HttpError(405, `This route takes no ${method}.`, "Use POST.");
    const known = [...ownRoutes.keys()].join(", ");
    throw new HttpError(404, "The proxy has no such route.", `Use POST with one of ${known}, or GET ${HEALTH_PATH}.`);
  };
}
