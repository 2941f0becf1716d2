import { createDecryptor } from "../card-data/decryptor.js";
import { D1CardCipher } from "../card-data/index.js";
import { checkCardSettings } from "../card-data/options.js";
import { ClientCore } from "../client/client-core.js";
import { checkAwsProxySettings } from "../core/network/proxy-agent.js";
import { parseAllowList, ROUTE_CONNECTIONS, ROUTE_VARIABLES, type RouteName } from "../core/settings/allow-list.js";
import { invalidSetting } from "../core/settings/checks.js";
import { loginVariableNames } from "../core/settings/login.js";
import { DEFAULT_PROXY_CALL_MS, MAX_PROXY_CALL_MS } from "../core/settings/proxy.js";
import type { Variables } from "../core/settings/variables.js";
import { D1LoginTokens } from "../login-token/index.js";
import { checkMetricsSettings } from "./metrics.js";

export type Services = ReturnType<typeof createServices>;

export function notConfigured(route: RouteName): Error {
  return invalidSetting(
    `${ROUTE_VARIABLES[route]} is not set.`,
    `Call ${ROUTE_CONNECTIONS[route]} in CDK, or set the variable.`,
  );
}

function createClient(env: Variables): ClientCore {
  const client = new ClientCore({ env, requestTimeoutMs: MAX_PROXY_CALL_MS, callTimeoutMs: DEFAULT_PROXY_CALL_MS });
  client.checkSettings();
  return client;
}

/** Creates what the routes use. A part with none of its variables is left out. Any wrong setting throws now. */
export function createServices(given: Variables) {
  checkAwsProxySettings(given);
  checkMetricsSettings(given);
  checkCardSettings(given);
  // The proxy writes the metrics, so the classes must not.
  const env: Variables = { ...given, D1_METRICS: "", D1_CARD_METRICS: "", D1_LOGIN_METRICS: "" };
  const hasClient = env.D1_BROKER_FUNCTION || env.D1_MTLS_SECRET_ID;
  const hasLogin = Object.values(loginVariableNames()).some((name) => env[name]);
  const parts = {
    d1: hasClient ? createClient(env) : undefined,
    encrypt: env.D1_ENCRYPTION_KEY ? new D1CardCipher({ env }).encrypt : undefined,
    decrypt: env.D1_DECRYPTION_KEYS ? createDecryptor({ env }) : undefined,
    "login-token": hasLogin ? new D1LoginTokens({ env }).mint : undefined,
  };
  const routes = (Object.keys(parts) as RouteName[]).filter((route) => parts[route]);
  if (!routes.length) {
    throw invalidSetting(
      `The proxy has nothing to serve: none of ${Object.values(ROUTE_VARIABLES).join(", ")} is set.`,
      "Connect the broker or the keys to it in CDK, or set the variables from the stack's outputs.",
    );
  }
  // An empty value is refused, and not read as unset: a template that lost the list must not allow everything.
  const allow = env.D1_PROXY_ALLOW === undefined ? undefined : parseAllowList("D1_PROXY_ALLOW", env.D1_PROXY_ALLOW);
  const unserved = allow?.find(({ route }) => !parts[route]);
  if (unserved) throw notConfigured(unserved.route);
  return { ...parts, routes, allow };
}
