// The proxy's list of allowed routes, which the constructs check at synthesis and the proxy at start-up.
import { invalidSetting } from "./settings.js";
import { parseJson, printable } from "./untrusted-input.js";

/** The proxy's own routes under /_proxy/, and the variable that each needs. */
export const OWN_ROUTES = {
  encrypt: "D1_ENCRYPTION_KEY",
  decrypt: "D1_DECRYPTION_KEYS",
  "login-token": "D1_LOGIN_KEYS",
} as const;

export type RouteName = keyof typeof OWN_ROUTES | "d1";

export const ROUTE_VARIABLES: Readonly<Record<RouteName, string>> = { d1: "D1_BROKER_FUNCTION", ...OWN_ROUTES };

/** The call in CDK that sets each of those variables. */
export const ROUTE_CONNECTIONS: Readonly<Record<RouteName, string>> = {
  d1: "broker.connect(proxy)",
  encrypt: "keys.connect(proxy) with an encryptionKey",
  decrypt: "keys.connect(proxy, { decrypt: true })",
  "login-token": "login.connect(proxy)",
};

export interface RoutePattern {
  readonly text: string;
  readonly route: RouteName;
  readonly method: string;
  /** Each is literal, or "*" for any one segment. */
  readonly segments: readonly string[];
}

const PATTERN = /^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS) \/(\S+)$/;

/** Characters that a URL carries unencoded. ":id" and "{id}" are other tools' wildcards, and would match nothing. */
const SEGMENT = /^(?:\*|(?!\.+$|:)[\w.~:@=,+-]+)$/;

function parsePattern(name: string, entry: unknown): RoutePattern {
  const text = String(entry);
  const refuse = (fix: string) => invalidSetting(`${name} has "${printable(text)}", which can match no request.`, fix);
  const [, method, path] = PATTERN.exec(text) ?? [];
  const segments = path?.split("/") ?? [];
  if (!method || !segments.every((segment) => SEGMENT.test(segment))) {
    throw refuse(
      'Write it like "GET /banking/v2/issuers/*/cards/*". A * is one whole segment, and there is no query or final slash.',
    );
  }
  if (!segments.some((segment) => /_proxy$/i.test(segment))) return { text, route: "d1", method, segments };
  const names = Object.keys(OWN_ROUTES) as RouteName[];
  const route = names.find((own) => text === `POST /_proxy/${own}`);
  if (route) return { text, route, method, segments };
  throw refuse(
    `List each of the proxy's own routes by name: ${names.map((own) => `"POST /_proxy/${own}"`).join(", ")}.`,
  );
}

/** Reads the list, from a variable's JSON or as it was passed. */
export function parseAllowList(name: string, value: unknown): RoutePattern[] {
  const list = typeof value === "string" ? parseJson(value) : value;
  if (Array.isArray(list) && list.length) return list.map((entry) => parsePattern(name, entry));
  const problem = value === undefined || value === "" ? "is not set" : "is not a JSON list of one or more routes";
  throw invalidSetting(
    `${name} ${problem}.`,
    'List the routes that callers may use, like ["GET /banking/v2/issuers/*/cards/*"].',
  );
}
