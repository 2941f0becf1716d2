import { isUtf8 } from "node:buffer";
import querystring from "node:querystring";
import { D1CardCipher } from "../card-data/index.js";
import { ClientCore } from "../client/client-core.js";
import { systemClock } from "../core/async/clock.js";
import { withTimeout } from "../core/async/timeout.js";
import type { D1ErrorStage } from "../core/errors.js";
import { invalidRequest } from "../core/protocol.js";
import { MAX_PROXY_CALL_MS } from "../core/proxy-contract.js";
import type { Variables } from "../core/settings.js";
import { isRecord, parseJson } from "../core/untrusted-input.js";
import { D1LoginTokens, type LoginRequest } from "../login-token/index.js";
import { HttpError } from "./failures.js";
import { forward } from "./forward.js";
import { jsonResponse, type RouteHandler } from "./messages.js";

/** For a call that states no deadline, as in the client. */
const DEFAULT_CALL_MS = 42_000;

/** Also where a base URL has a mistake in it: such a request holds card data in the clear, and must not go to D1. */
const OWN_PATH = /^\/+(?:\.\/+)*_proxy(?:\/|$)|_proxy\/+(?:encrypt|decrypt|login-token)\/*$/i;

/** Finds a request's route, and the name that the log knows it by. */
export type Router = (method: string, path: string) => readonly [name: string, route: RouteHandler];

function readJson(body: Buffer): object {
  if (!isUtf8(body)) throw invalidRequest("The body is not UTF-8.", "Encode the JSON as UTF-8.");
  const json = parseJson(body.toString().replace(/^\ufeff/, ""));
  if (typeof json === "object" && json !== null) return json;
  throw invalidRequest("The body is not a JSON object.", "Send the fields as JSON.");
}

function jsonRoute(stage: D1ErrorStage, work: (json: object, signal: AbortSignal) => Promise<unknown>): RouteHandler {
  return async ({ body, timeoutMs, signal }) => {
    const run = (limited: AbortSignal) => work(readJson(body), limited);
    const result =
      timeoutMs === undefined
        ? run(signal)
        : withTimeout(systemClock, { timeoutMs, signal, stage, service: "KMS" }, async (limited) => run(limited));
    return jsonResponse(200, await result);
  };
}

/** Each part reads its settings when it is first used, so one that has none fails only its own route. */
export function createRouter(env: Variables): Router {
  const cipher = new D1CardCipher({ env });
  let tokens: D1LoginTokens | undefined;
  let client: ClientCore | undefined;
  const d1: RouteHandler = async (request) => {
    client ??= new ClientCore({ env, requestTimeoutMs: MAX_PROXY_CALL_MS, callTimeoutMs: DEFAULT_CALL_MS });
    return forward(client, request);
  };
  const own = new Map(
    Object.entries({
      encrypt: jsonRoute("request", async (json) => ({ encryptedData: await cipher.encrypt(json) })),
      decrypt: jsonRoute("decrypt", async (json, signal) => {
        if (isRecord(json) && typeof json.encryptedData === "string")
          return cipher.decrypt(json.encryptedData, { signal });
        throw invalidRequest("The body has no text in encryptedData.", 'Send {"encryptedData":"..."}, as D1 gave it.');
      }),
      "login-token": jsonRoute("sign", async (json, signal) => {
        tokens ??= new D1LoginTokens({ env });
        return tokens.mint(json as LoginRequest, { signal });
      }),
    }),
  );

  return (method, path) => {
    if (!OWN_PATH.test(path.includes("%") ? querystring.unescape(path) : path)) return ["d1", d1];
    const name = path.replace(/^\/_proxy\//, "");
    const route = own.get(name);
    if (route && method === "POST") return [name, route];
    if (route) throw new HttpError(405, `This route takes no ${method}.`, "Use POST.");
    const known = [...own.keys()].map((one) => `/_proxy/${one}`).join(", ");
    throw new HttpError(404, "The proxy has no such route.", `Use POST with one of ${known}, or GET /_proxy/health.`);
  };
}
