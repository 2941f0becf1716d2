/** Whether a parsed value is a JSON object. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Runs a parser, or returns `undefined` if it throws. Its error is dropped, since it may quote a secret. */
export function tryParse<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** Parses JSON, or returns `undefined`. */
export function parseJson(text: string): unknown {
  return tryParse(() => JSON.parse(text));
}

/** Bounds outside text and removes whatever could forge a log line or drive a terminal. */
export function printable(text: string, maxLength = 200): string {
  const clean = text
    .slice(0, maxLength)
    .replace(/[\p{C}\p{Zl}\p{Zp}]+/gu, " ")
    .trim();
  return text.length > maxLength ? `${clean}...` : clean;
}

/** A setting's value for an error, as JSON. A pasted value may look right, so what cannot be seen is escaped. */
export function quoted(value: unknown, maxLength = 120): string {
  const escaped = String(JSON.stringify(value)).replace(
    /(?! )[\p{C}\p{Z}]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
  return printable(escaped, maxLength);
}

/** What a JSON value is, for an error that must not quote it. */
export function kindOf(value: unknown): string {
  if (value == null) return String(value);
  if (typeof value === "string") return "text";
  if (Array.isArray(value)) return "a list";
  return typeof value === "object" ? "an object" : `a ${typeof value}`;
}

/** The short name of anything thrown: its system code if it has one, otherwise its class. */
export function errorName(error: unknown): string {
  if (!isRecord(error)) return "Error";
  return printable(String(typeof error.code === "string" ? error.code : (error.name ?? "Error")), 80);
}

/** The families of OpenSSL's reasons not to trust a server. */
const UNTRUSTED_SERVER = [
  // CERT_HAS_EXPIRED, SELF_SIGNED_CERT_IN_CHAIN, and Node's ERR_TLS_CERT_ALTNAME_INVALID.
  /CERT_/,
  // DEPTH_ZERO_SELF_SIGNED_CERT.
  /_CERT$/,
  // UNABLE_TO_VERIFY_LEAF_SIGNATURE.
  /^UNABLE_TO_/,
  /^INVALID_(?:CA|PURPOSE)$/,
];

export function isUntrustedServer(errorName: string): boolean {
  return UNTRUSTED_SERVER.some((family) => family.test(errorName));
}

/** Whether an error's name says that the process, or the system, can open no more files or sockets. */
export function isOutOfDescriptors(name: string): boolean {
  return name === "EMFILE" || name === "ENFILE";
}
