import { Duration, type Stack } from "aws-cdk-lib";
import { IDLE_TIMEOUT_MS } from "../../../lambda/core/network/idle-timeout.js";
import { parseAllowList, type RouteName } from "../../../lambda/core/settings/allow-list.js";
import { checkWholeNumber } from "../../../lambda/core/settings/checks.js";
import { D1ProxyFunction, type D1ProxyFunctionProps } from "../proxy/d1-proxy-function.js";
import { addCallerOutputs } from "./caller-outputs.js";
import type { Settings } from "./settings.js";

/** Returns the proxy function if its list has the route, so that it is connected only to the keys that it needs. */
export type ProxyFor = (route: RouteName) => D1ProxyFunction | undefined;

function idleTimeoutOf(settings: Settings): Duration | undefined {
  const text = settings.text("idleTimeoutSeconds");
  if (text === undefined) return undefined;
  const maxSeconds = IDLE_TIMEOUT_MS.max / 1000;
  return Duration.seconds(checkWholeNumber("proxyFunction.idleTimeoutSeconds", text, 1, maxSeconds, "seconds"));
}

export function addProxyFunction(stack: Stack, app: Settings, shared: Omit<D1ProxyFunctionProps, "allow">): ProxyFor {
  const settings = app.group("proxyFunction", ["allow", "memorySize", "idleTimeoutSeconds"]);
  if (!settings) return () => undefined;
  const allow = settings.requiredList("allow", 'List the routes, like ["GET /banking/v2/issuers/*/cards/*"].');
  const routes = parseAllowList("proxyFunction.allow", allow).map(({ route }) => route);
  const proxy = new D1ProxyFunction(stack, "ProxyFunction", {
    ...shared,
    allow,
    memorySize: settings.wholeNumber("memorySize"),
    idleTimeout: idleTimeoutOf(settings),
  });
  addCallerOutputs(stack, "ProxyFunction", { variables: proxy.variables(), grant: (role) => proxy.grantInvoke(role) });
  return (route) => (routes.includes(route) ? proxy : undefined);
}
