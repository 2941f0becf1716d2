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

/** The short name of anything thrown: its system code if it has one, otherwise its class. */
export function errorName(error: unknown): string {
  if (!isRecord(error)) return "Error";
  return printable(String(typeof error.code === "string" ? error.code : (error.name ?? "Error")), 80);
}

/** Whether an error's name is one of OpenSSL's reasons not to trust a server. */
export function isUntrustedServer(name: string): boolean {
  return /CERT_|_CERT$|^UNABLE_TO_|^INVALID_(?:CA|PURPOSE)$/.test(name);
}

/** Whether an error's name says that the process, or the system, can open no more files or sockets. */
export function isOutOfDescriptors(name: string): boolean {
  return name === "EMFILE" || name === "ENFILE";
}
