import { D1_ORIGINS, type D1Environment } from "./environments.js";
import { D1BrokerError } from "./errors.js";
import { RENEW_BEFORE_SECONDS } from "./freshness.js";
import { describeSyntaxError } from "./json-syntax.js";
import { IDLE_TIMEOUT_MS } from "./network/idle-timeout.js";
import { isRecord, kindOf, parseJson, quoted } from "./untrusted-input.js";

/** Environment variables, as in `process.env`. */
export type Variables = Readonly<Record<string, string | undefined>>;

/** A KMS key, and the `kid` that Thales knows it by. */
export interface KeySetting {
  readonly kid: string;
  readonly keyArn: string;
}

export type RequestEncoding = "form" | "json";

/** The function's settings after validation. */
export interface BrokerSettings {
  readonly issuerId: string;
  readonly subject: string;
  readonly environment: D1Environment;
  readonly audience: string;
  readonly origin: string;
  readonly signingKeys: readonly KeySetting[];
  readonly secretId: string;
  readonly requestEncoding: RequestEncoding;
  readonly renewBeforeMs: number;
  readonly tokenTable?: string;
}

/** Every signing key may be tried within one invocation, so the list is short. */
const MAX_KEYS = 5;

export function invalidSetting(reason: string, fix?: string): D1BrokerError {
  return new D1BrokerError({ code: "INVALID_SETTINGS", stage: "settings", reason, fix });
}

function refuse(name: string, value: unknown, expected: string): never {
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
const checkMetricsService = matching(/^[\x20-\x7e]{1,1024}$/, "the metrics' service dimension, in ASCII");
const checkTableName = matching(/^[\w.:/-]{3,1024}$/, "the name of a DynamoDB table");

export function checkEnvironment(name: string, value: unknown): D1Environment {
  return value === "sandbox" || value === "production" ? value : refuse(name, value, '"sandbox" or "production"');
}

export function checkFlag(name: string, value: unknown): boolean {
  return /^(?:true|false)$/.test(String(value)) ? String(value) === "true" : refuse(name, value, "true or false");
}

export function checkRequestEncoding(name: string, value: unknown): RequestEncoding {
  return value === "form" || value === "json" ? value : refuse(name, value, '"form" or "json"');
}

export function checkWholeNumber(name: string, value: unknown, min: number, max: number, unit?: string): number {
  const number = /^\d+$/.test(String(value)) ? Number(value) : Number.NaN;
  if (number >= min && number <= max) return number;
  return refuse(name, value, unit ? `${min} to ${max} whole ${unit}` : `a whole number from ${min} to ${max}`);
}

export function checkRenewBeforeSeconds(name: string, value: string | number): number {
  return checkWholeNumber(name, value, RENEW_BEFORE_SECONDS.min, RENEW_BEFORE_SECONDS.max, "seconds");
}

export function checkIdleTimeoutMs(name: string, value: unknown): number {
  return checkWholeNumber(name, value, 1, IDLE_TIMEOUT_MS.max, "milliseconds");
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

/** Checks the number of keys and that no `kid` stands twice. */
export function checkKids(name: string, kids: readonly string[]): void {
  if (kids.length < 1 || kids.length > MAX_KEYS) {
    throw invalidSetting(`${name} has ${kids.length} keys.`, `List 1 to ${MAX_KEYS}.`);
  }
  const repeated = kids.find((kid, index) => kids.indexOf(kid) !== index);
  if (repeated) throw invalidSetting(`${name} has the kid "${repeated}" twice.`, "Give each key its own kid.");
}

/** Reads a list, from a variable's JSON or as it was passed. An error says what the value is, without quoting it. */
export function parseList(name: string, value: unknown, fix: string): unknown[] {
  if (value == null || value === "") throw invalidSetting(`${name} is not set.`, fix);
  const list = typeof value === "string" ? parseJson(value) : value;
  if (Array.isArray(list)) return list;
  const problem = list === undefined ? describeSyntaxError(String(value)) : `is ${kindOf(list)}`;
  throw invalidSetting(`${name} is not a JSON list: it ${problem}.`, fix);
}

/** Reads a list of keys, from a variable's JSON or as it was passed. */
export function parseKeys(name: string, value: unknown): KeySetting[] {
  const fix = 'Set it to JSON like [{"kid":"...","keyArn":"arn:..."}].';
  const entries = parseList(name, value, fix).map((entry, index) => {
    if (isRecord(entry)) return entry;
    throw invalidSetting(`${name} is not a JSON list of objects: entry ${index + 1} is ${kindOf(entry)}.`, fix);
  });
  const keys = entries.map((entry, index) => ({
    kid: checkLabel(`${name}[${index}].kid`, entry.kid),
    keyArn: checkKeyArn(`${name}[${index}].keyArn`, entry.keyArn),
  }));
  const kids = keys.map((key) => key.kid);
  checkKids(name, kids);
  return keys;
}

/** Reads the function's settings. An empty variable counts as unset, as Terraform and SAM produce those. */
export function parseBrokerSettings(variables: Variables): BrokerSettings {
  const issuerId = checkIssuerId("D1_ISSUER_ID", variables.D1_ISSUER_ID);
  const environment = checkEnvironment("D1_ENVIRONMENT", variables.D1_ENVIRONMENT);
  const renewBefore = variables.D1_RENEW_BEFORE_SECONDS || RENEW_BEFORE_SECONDS.default;
  return {
    issuerId,
    environment,
    subject: checkLabel("D1_SUBJECT", variables.D1_SUBJECT || issuerId),
    audience: D1_ORIGINS[environment],
    origin: checkOrigin("D1_BASE_URL", variables.D1_BASE_URL || D1_ORIGINS[environment]),
    signingKeys: parseKeys("D1_SIGNING_KEYS", variables.D1_SIGNING_KEYS),
    secretId: checkSecretId("D1_MTLS_SECRET_ID", variables.D1_MTLS_SECRET_ID),
    requestEncoding: checkRequestEncoding("D1_REQUEST_ENCODING", variables.D1_REQUEST_ENCODING || "form"),
    renewBeforeMs: checkRenewBeforeSeconds("D1_RENEW_BEFORE_SECONDS", renewBefore) * 1000,
    tokenTable: variables.D1_TOKEN_TABLE ? checkTableName("D1_TOKEN_TABLE", variables.D1_TOKEN_TABLE) : undefined,
  };
}

/** A connection's name becomes a suffix of its variables, so that one function can have several. */
export function variableSuffix(connectionName: string | undefined): string {
  if (connectionName !== undefined && !/^[A-Za-z0-9_-]{1,32}$/.test(connectionName)) {
    refuse("name", connectionName, "1 to 32 letters, digits, '_' or '-'");
  }
  return connectionName ? `_${connectionName.toUpperCase().replaceAll("-", "_")}` : "";
}

/** Reads each setting from its option, or else from its variable. `connect` is the call that would have set that. */
export function settingsReader<Option extends string>(
  options: Partial<Record<NoInfer<Option>, unknown>> & { readonly env?: Variables },
  names: Record<Option, string>,
  connect: string,
) {
  const variables = options.env ?? process.env;
  const given = (option: Option) => options[option] ?? (variables[names[option]] || undefined);
  const read = <T>(option: Option, check: (name: string, value: unknown) => T, otherwise?: T): T => {
    const value = given(option);
    if (value !== undefined) return check(options[option] == null ? names[option] : option, value);
    if (otherwise !== undefined) return otherwise;
    const fix = `Call ${connect} in CDK, or set the variable. In Node.js you can pass the option ${option} instead.`;
    throw invalidSetting(`${names[option]} is not set.`, fix);
  };
  return { variables, given, read };
}

/** The `service` dimension that a variable such as `D1_CARD_METRICS` holds, or `undefined` if metrics are off. */
export function metricsService(variables: Variables, name: string): string | undefined {
  return variables[name] ? checkMetricsService(name, variables[name]) : undefined;
}

/** The names of `D1CardCipher`'s variables. */
export function cardVariableNames(connectionName?: string) {
  const suffix = variableSuffix(connectionName);
  return {
    encryptionKey: `D1_ENCRYPTION_KEY${suffix}`,
    decryptionKeys: `D1_DECRYPTION_KEYS${suffix}`,
    metrics: `D1_CARD_METRICS${suffix}`,
  };
}

/** The names of `D1Client`'s variables. */
export function clientVariableNames(connectionName?: string) {
  const suffix = variableSuffix(connectionName);
  return {
    functionName: `D1_BROKER_FUNCTION${suffix}`,
    secretId: `D1_MTLS_SECRET_ID${suffix}`,
    environment: `D1_ENVIRONMENT${suffix}`,
    baseUrl: `D1_BASE_URL${suffix}`,
    metrics: `D1_METRICS${suffix}`,
    idleTimeoutMs: `D1_IDLE_TIMEOUT_MS${suffix}`,
  };
}
