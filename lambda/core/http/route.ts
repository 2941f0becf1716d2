import { invalidSetting, type Variables } from "../settings.js";

export interface ProxySettings {
  readonly httpsProxy: string;
  readonly noProxy: string;
}

/** Where D1 is and how to get there. */
export interface Route {
  readonly origin: string;
  readonly proxy?: ProxySettings;
}

/** Validates a proxy's URL. As in curl, the scheme may be left out. The value is not quoted: it can hold a password. */
function checkProxyUrl(name: string, value: string): URL {
  const text = value.includes("://") ? value : `http://${value}`;
  if (/^https?:/i.test(text) && URL.canParse(text)) return new URL(text);
  throw invalidSetting(`${name} is not an http or https URL.`, "Set it to http://host:port, or unset it.");
}

/** Reads `HTTPS_PROXY` and `NO_PROXY`, in either case. */
export function parseRoute(origin: string, variables: Variables): Route {
  const httpsProxy = variables.https_proxy || variables.HTTPS_PROXY;
  if (!httpsProxy) return { origin };
  const noProxy = variables.no_proxy || variables.NO_PROXY || "";
  return { origin, proxy: { httpsProxy: checkProxyUrl("HTTPS_PROXY", httpsProxy).href, noProxy } };
}
