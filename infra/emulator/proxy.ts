// The proxy on the emulator, as a sidecar and as a function. Both run the built bundles.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createInterface, type Interface } from "node:readline";
import { OWN_ROUTES, parseAllowList } from "../../lambda/core/settings/allow-list.js";
import { checkWholeNumber, invalidSetting, MAX_PORT } from "../../lambda/core/settings/checks.js";
import { MAX_PROXY_CALL_MS } from "../../lambda/core/settings/proxy.js";
import { isRecord, parseJson } from "../../lambda/core/untrusted-input.js";
import type { Lambda } from "./aws/lambda.js";
import type { EmulatorOptions } from "./emulator.js";
import { builtPath } from "./shared/built-path.js";

type Variables = Readonly<Record<string, string>>;

/** The proxy must not outlive an emulator that is killed. Its standard input ends when this process does. */
const FOLLOW_PARENT = "data:text/javascript,process.stdin.on('end',()=>process.exit()).resume()";

const FUNCTION_NAME = "d1-proxy-function";
const PROXY_TOKEN_BYTES = 32;

const CARD_DATA = { name: "cardData", flag: "--card-data" } as const;
const LOGIN_TOKENS = { name: "loginTokens", flag: "--login-tokens" } as const;

/** The option that gives the emulator the keys for each of the proxy's own routes. */
const ROUTE_OPTIONS = { encrypt: CARD_DATA, decrypt: CARD_DATA, "login-token": LOGIN_TOKENS };

/** Every route that the emulator serves with these options. */
function emulatedRoutes(options: EmulatorOptions): string[] {
  const own = (Object.keys(OWN_ROUTES) as (keyof typeof OWN_ROUTES)[]).filter(
    (route) => options[ROUTE_OPTIONS[route].name],
  );
  return [
    "GET /banking/v1/issuers/*/cards/*",
    "GET /banking/v2/issuers/*/cards/*/credentials",
    ...(options.cardData ? ["PUT /banking/v2/issuers/*/cards/*"] : []),
    ...own.map((route) => `POST /_proxy/${route}`),
  ];
}

/** Throws for an option that cannot work, or would have no effect. */
export function checkProxyOptions(options: EmulatorOptions): void {
  const { proxy, proxyFunction, proxyPort, proxyToken, allow } = options;
  if (!proxy && (proxyPort !== undefined || proxyToken !== undefined)) {
    throw invalidSetting("The proxy has a port or a token, but is not started.", "Add proxy (--proxy).");
  }
  if (proxyPort !== undefined) checkWholeNumber("proxyPort", proxyPort, 0, MAX_PORT);
  if (allow === undefined) return;
  if (!proxy && !proxyFunction) {
    throw invalidSetting(
      "allow limits a proxy, and none is started.",
      "Add proxy or proxyFunction (--proxy-function).",
    );
  }
  for (const { text, route } of parseAllowList("allow", allow)) {
    if (route === "d1") continue;
    const { name, flag } = ROUTE_OPTIONS[route];
    if (options[name]) continue;
    throw invalidSetting(`allow has "${text}", for which the emulator has no key.`, `Add ${name} (${flag}).`);
  }
}

/** Deploys the proxy function, and returns what its callers need. */
export function deployProxyFunction(lambda: Lambda, variables: Variables, options: EmulatorOptions) {
  lambda.createFunction({
    name: FUNCTION_NAME,
    directory: builtPath("proxy-function"),
    handler: "index.handler",
    timeoutMs: MAX_PROXY_CALL_MS,
    variables: { ...variables, D1_PROXY_ALLOW: JSON.stringify(options.allow ?? emulatedRoutes(options)) },
  });
  return { D1_PROXY_FUNCTION: FUNCTION_NAME };
}

/** Resolves once the sidecar has checked its keys. Until then, it could use up a fault that a test injects for a call. */
function keyChecks(lines: Interface, { cardData, loginTokens }: EmulatorOptions): Promise<void> {
  let pending = [cardData, loginTokens].filter(Boolean).length;
  return new Promise((resolve) => {
    lines.on("line", (line) => {
      if (line.includes('"message":"key check ')) pending--;
      if (pending === 0) resolve();
    });
  });
}

/** Runs the sidecar with exactly these variables, and returns what its callers need. */
export async function startProxy(variables: Variables, options: EmulatorOptions, log: (line: string) => void) {
  const { proxyPort = 0, allow } = options;
  const { proxyToken = randomBytes(PROXY_TOKEN_BYTES).toString("hex") } = options;
  const env = {
    ...variables,
    D1_PROXY_TOKEN: proxyToken,
    D1_PROXY_PORT: String(proxyPort),
    ...(allow && { D1_PROXY_ALLOW: JSON.stringify(allow) }),
  };
  const child = spawn(process.execPath, ["--import", FOLLOW_PARENT, builtPath("proxy/index.mjs")], { env });
  const exited = once(child, "close");
  let refusal: unknown;
  const lines = createInterface({ input: child.stdout }).on("line", log);
  createInterface({ input: child.stderr }).on("line", (line) => {
    refusal = parseJson(line) ?? refusal;
    log(line);
  });
  const keysChecked = keyChecks(lines, options);
  const [first] = await Promise.race([once(lines, "line"), exited]);
  if (typeof first !== "string") {
    const reason = isRecord(refusal) ? refusal.reason : "The emulator's proxy did not start.";
    throw invalidSetting(
      String(reason),
      "Check proxyPort (--proxy-port) and proxyToken (--proxy-token), or leave them out.",
    );
  }
  await Promise.race([keysChecked, exited]);
  return {
    variables: { D1_PROXY_URL: (JSON.parse(first) as { url: string }).url, D1_PROXY_TOKEN: proxyToken },
    async close(): Promise<void> {
      child.kill("SIGKILL");
      await exited;
    },
  };
}
