import { once } from "node:events";
import { get, type IncomingMessage } from "node:http";
import type { ClientCore } from "../../client/client-core.js";
import { systemClock } from "../../core/async/clock.js";
import { withTimeout } from "../../core/async/timeout.js";
import { asBrokerError } from "../../core/errors.js";
import { ROUTE_VARIABLES } from "../../core/settings/allow-list.js";
import { invalidSetting } from "../../core/settings/checks.js";
import { DEFAULT_PROXY_CALL_MS, MAX_PROXY_CALL_MS } from "../../core/settings/proxy.js";
import type { Variables } from "../../core/settings/variables.js";
import { errorName } from "../../core/untrusted-input.js";
import { requestCounter } from "../metrics.js";
import { createRouter, HEALTH_PATH } from "../routes.js";
import { createServices } from "../services.js";
import { CallerTokens } from "./caller-tokens.js";
import { checkKeys } from "./key-checks.js";
import { flushLog, log } from "./log.js";
import { ProxyServer } from "./server.js";
import { HOST, readPort } from "./settings.js";

/** No shorter than the manifest and the construct allow the probe, so that their limit decides. */
const HEALTH_TIMEOUT_MS = 10_000;

const TOKEN_POLL_MS = 5000;

/** The last responses, and then the last log lines, get this long to be written. */
const STOP_SLACK_MS = 1000;

/** Whether the proxy of these settings is serving. */
export async function isHealthy(env: Variables): Promise<boolean> {
  const signal = AbortSignal.timeout(HEALTH_TIMEOUT_MS);
  const request = get({ host: HOST, port: readPort(env), path: HEALTH_PATH, agent: false, signal });
  const [response]: (IncomingMessage | undefined)[] = await once(request, "response").catch(() => []);
  return response?.resume().statusCode === 200;
}

/** Spares the first call the wait, and shows a wrong role or network at once. A failure only means that calls try again. */
async function warmUp(client: ClientCore): Promise<void> {
  try {
    // A connection would have timed out before the first call comes.
    await client.warmUp({ timeoutMs: DEFAULT_PROXY_CALL_MS, connect: false });
    log({ message: "token and certificate fetched" });
  } catch (thrown) {
    const error = asBrokerError(thrown, "invoke");
    // Only the SDK knows every place that a region can come from, so this wrong setting shows only now.
    if (error.upstreamError === "NoRegion") throw error;
    log({ message: "token or certificate not fetched", ...error.toJSON() });
  }
}

/** Runs the proxy until SIGTERM or SIGINT, and then until its calls have ended. The process must then exit. */
export async function runProxy(env: Variables): Promise<void> {
  const port = readPort(env);
  const tokens = new CallerTokens(env, systemClock, log);
  const services = createServices(env);
  const count = requestCounter(env, "sidecar");
  const server = new ProxyServer({ tokens, router: createRouter(services), log, count });
  // A closed log must not fail the last write either.
  process.stdout.on("error", () => {});
  // The listeners stay, so that a second signal cuts off no call either.
  const stopping = new Promise((resolve) => process.on("SIGTERM", resolve).on("SIGINT", resolve));
  const actual = await server.listen(port).catch((error: unknown) => {
    throw invalidSetting(
      `The proxy cannot listen on ${HOST}:${port} (${errorName(error)}).`,
      "Set D1_PROXY_PORT to a free port.",
    );
  });
  const unset = Object.values(ROUTE_VARIABLES).filter((name) => !env[name]);
  log({ message: "listening", url: `http://${HOST}:${actual}`, routes: services.routes, unset });
  flushLog();
  checkKeys(env, log);
  if (env.D1_PROXY_TOKEN_FILE) setInterval(() => tokens.reload(), TOKEN_POLL_MS);
  // A signal ends the wait for the warm-up too.
  if (services.d1) await Promise.race([stopping, warmUp(services.d1)]);
  await stopping;
  const waitAtMost = (timeoutMs: number, work: () => Promise<unknown>) =>
    withTimeout(systemClock, { timeoutMs, stage: "request", service: "The proxy" }, work).catch(() => {});
  await waitAtMost(MAX_PROXY_CALL_MS + STOP_SLACK_MS, () => server.stop());
  log({ message: "stopped" });
  flushLog();
  await waitAtMost(STOP_SLACK_MS, () => new Promise((resolve) => process.stdout.write("", resolve)));
}
