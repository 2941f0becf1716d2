import { once } from "node:events";
import { get, type IncomingMessage } from "node:http";
import { sleep, systemClock } from "../../core/async/clock.js";
import { MAX_PROXY_CALL_MS } from "../../core/proxy-contract.js";
import { invalidSetting, type Variables } from "../../core/settings.js";
import { errorName } from "../../core/untrusted-input.js";
import { createRouter } from "../routes.js";
import { flushLog, log } from "./log.js";
import { HEALTH_PATH, ProxyServer } from "./server.js";
import { HOST, readPort, readToken } from "./settings.js";

const HEALTH_TIMEOUT_MS = 3000;

/** The last answers get this long to leave. */
const STOP_SLACK_MS = 1000;

/** Whether the proxy of these settings is serving. */
export async function isHealthy(env: Variables): Promise<boolean> {
  const signal = AbortSignal.timeout(HEALTH_TIMEOUT_MS);
  const request = get({ host: HOST, port: readPort(env), path: HEALTH_PATH, agent: false, signal });
  const [response]: (IncomingMessage | undefined)[] = await once(request, "response").catch(() => []);
  return response?.resume().statusCode === 200;
}

/** Runs the proxy until SIGTERM or SIGINT, and then until its calls have ended. The process must then exit. */
export async function runProxy(env: Variables): Promise<void> {
  const port = readPort(env);
  const server = new ProxyServer({ token: readToken(env), router: createRouter(env), log });
  // A log that has gone away must not take card calls with it.
  process.stdout.on("error", () => {});
  // The listeners stay, so that a second signal cuts off no call either.
  const stopping = new Promise((resolve) => process.on("SIGTERM", resolve).on("SIGINT", resolve));
  const actual = await server.listen(port).catch((error: unknown) => {
    throw invalidSetting(
      `The proxy cannot listen on ${HOST}:${port} (${errorName(error)}).`,
      "Set D1_PROXY_PORT to a free port.",
    );
  });
  log({ message: "listening", url: `http://${HOST}:${actual}` });

  await stopping;
  await Promise.race([server.stop(), sleep(systemClock, MAX_PROXY_CALL_MS + STOP_SLACK_MS)]);
  log({ message: "stopped" });
  await Promise.race([new Promise<void>((resolve) => flushLog(resolve)), sleep(systemClock, STOP_SLACK_MS)]);
}
