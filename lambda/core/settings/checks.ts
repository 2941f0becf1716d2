// Checks of single values. Each takes the setting's name, so that its error can say which setting is wrong.
import type { D1Environment } from "../environments.js";
import { D1BrokerError } from "../errors.js";
import { describeSyntaxError } from "../json-syntax.js";
import { kindOf, parseJson, quoted } from "../untrusted-input.js";

export function invalidSetting(reason: string, fix?: string): D1BrokerError {
  return new D1BrokerError({ code: "INVALID_SETTINGS", stage: "settings", reason, fix });
}

export function refuse(name: string, value: unknown, expected: string): never {
  if (value === undefined || value === "") throw invalidSetting(`${name} is not set.`, `Set it to ${expected}.`);
  throw invalidSetting(`${name} cannot be ${quoted(value)}.`, `Set it to ${expected}.`);
}

export function matching(pattern: RegExp, expected: string): (name: string, value: unknown) => string {
  return (name, value) => (typeof value === "string" && pattern.test(value) ? value : refuse(name, value, expected));
}

// An aggregatorId's format is not published, so the 10 characters of an issuerId are not enforced.
export const checkIssuerId = matching(
  /^[\x21-\x7e]{1,128}$/,
  "the issuerId or aggregatorId from Thales, with no spaces",
);
export const checkLabel = matching(/^(?! )\P{C}{1,128}(?<! )$/u, "1 to 128 characters, with no space at either end");
export const checkKeyArn = matching(
  /^arn:[a-z-]+:kms:[a-z0-9-]+:\d{12}:key\/[\w-]+$/,
  "a full key ARN (arn:...:key/...) on one line, and not an alias, which can be moved to another key",
);
export const checkSecretId = matching(/^[\w/+=.@:!-]{1,2048}$/, "the name or full ARN of the secret");
export const checkFunctionName = matching(/^[\w.:$-]{1,256}$/, "the name or ARN of the broker function");
export const checkMetricsService = matching(/^[\x20-\x7e]{1,1024}$/, "the metrics' service dimension, in ASCII");
export const checkTableName = matching(/^[\w.:/-]{3,1024}$/, "the name of a DynamoDB table");

export function checkEnvironment(name: string, value: unknown): D1Environment {
  return value === "sandbox" || value === "production" ? value : refuse(name, value, '"sandbox" or "production"');
}

export function checkFlag(name: string, value: unknown): boolean {
  const text = String(value);
  if (text !== "true" && text !== "false") refuse(name, value, "true or false");
  return text === "true";
}

export function checkWholeNumber(name: string, value: unknown, min: number, max: number, unit?: string): number {
  const number = /^\d+$/.test(String(value)) ? Number(value) : Number.NaN;
  if (number >= min && number <= max) return number;
  return refuse(name, value, unit ? `${min} to ${max} whole ${unit}` : `a whole number from ${min} to ${max}`);
}

function originProblem(text: string): string | undefined {
  if (!URL.canParse(text)) return "is not a URL";
  const url = new URL(text);
  if (url.protocol !== "https:") return "does not start with https://";
  if (url.username || url.password) return "has a user or a password";
  return url.href === `${url.origin}/` ? undefined : "has a path, a query or a fragment";
}

/** The value is not quoted in the error, because a URL can hold a password. */
export function checkOrigin(name: string, value: unknown): string {
  const problem = originProblem(String(value));
  if (!problem) return new URL(String(value)).origin;
  const fix = "Set it to https://host[:port], with no path or user.";
  throw invalidSetting(`${name} is not an https origin: it ${problem}.`, fix);
}

export const MAX_PORT = 65_535;

/** `setTimeout` fires at once for anything longer. */
export const MAX_TIMEOUT_MS = 2 ** 31 - 1;

export function checkTimeout(name: string, value: number): number {
  if (typeof value === "number" && value > 0 && value <= MAX_TIMEOUT_MS) return value;
  throw invalidSetting(`${name} is not a usable time.`, `Set it to 1 to ${MAX_TIMEOUT_MS} milliseconds.`);
}

/** Reads a list, from a variable's JSON or as it was passed. An error says what the value is, without quoting it. */
export function parseList(name: string, value: unknown, fix: string): unknown[] {
  if (value == null || value === "") throw invalidSetting(`${name} is not set.`, fix);
  const list = typeof value === "string" ? parseJson(value) : value;
  if (Array.isArray(list)) return list;
  const problem = list === undefined ? describeSyntaxError(String(value)) : `is ${kindOf(list)}`;
  throw invalidSetting(`${name} is not a JSON list: it ${problem}.`, fix);
}
