import type { buildConnector, Dispatcher } from "undici";
import connect from "undici/lib/api/api-connect.js";
import EnvHttpProxyAgent from "undici/lib/dispatcher/env-http-proxy-agent.js";
import Pool from "undici/lib/dispatcher/pool.js";
import type { ProxySettings } from "./route.js";

/** A dispatcher that tunnels through the proxy unless `noProxy` names the host. Only D1 sees the certificate. */
export function createProxyDispatcher(
  proxy: ProxySettings,
  tls: buildConnector.BuildOptions,
  signal: AbortSignal,
): Dispatcher {
  return new EnvHttpProxyAgent({
    ...proxy,
    httpProxy: "",
    connect: { ...tls, signal },
    requestTls: { ...tls, signal },
    proxyTls: { signal, rejectUnauthorized: true },
    // undici's entry point would add `connect` to every dispatcher; only this one needs it.
    clientFactory: (origin, options) => Object.assign(new Pool(origin, options), { connect }),
  });
}
