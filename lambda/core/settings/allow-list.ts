// The proxy's list of allowed routes, which the constructs check at synthesis and the proxy at start-up.

import { quoted } from "../untrusted-input.js";
import { invalidSetting, parseList } from "./checks.js";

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
  /** Each is literal, "*" for any one id, or "*" before a custom method, as in "*:suspend". */
  readonly segments: readonly string[];
}

const EXAMPLE = '"GET /banking/v2/issuers/*/cards/*"';

const PATTERN = /^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS) \/(\S+)$/;

/** Characters that a URL carries unencoded. ":id" and "{id}" are other tools' wildcards, and would match nothing. */
const SEGMENT = /^(?:\*|\*:[\w.~@=,+-]+|(?!\.+$|:)[\w.~:@=,+-]+)$/;

function parsePattern(name: string, entry: unknown): RoutePattern {
  const text = String(entry);
  const refuse = (fix: string) => invalidSetting(`${name} has ${quoted(entry, 200)}, which can match no request.`, fix);
  const [, method, path] = PATTERN.exec(text) ?? [];
  if (!method || !path) {
    throw refuse(`Write a method in capitals, one space, and a path with no spaces, like ${EXAMPLE}.`);
  }
  const segments = path.split("/");
  const wrong = segments.find((segment) => !SEGMENT.test(segment));
  if (wrong !== undefined) {
    const segment = wrong ? `the segment ${quoted(wrong)}` : "an empty segment";
    throw refuse(
      `Correct ${segment}. A * is one whole segment, or the id in one like *:suspend. There is no query or final slash, as in ${EXAMPLE}.`,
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
  const fix = `List the routes that callers may use, like [${EXAMPLE}].`;
  const list = parseList(name, value, fix);
  if (!list.length) throw invalidSetting(`${name} is an empty list, and needs one or more routes.`, fix);
  return list.map((entry) => parsePattern(name, entry));
}
