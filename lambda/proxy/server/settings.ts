import { readFileSync } from "node:fs";
import { checkWholeNumber, invalidSetting, MAX_PORT } from "../../core/settings/checks.js";
import { DEFAULT_PROXY_PORT } from "../../core/settings/proxy.js";
import type { Variables } from "../../core/settings/variables.js";
import { errorName } from "../../core/untrusted-input.js";

export const HOST = "127.0.0.1";

const MIN_TOKEN_LENGTH = 32;
export const MAX_TOKEN_LENGTH = 512;

const FIX = "Set D1_PROXY_TOKEN, or D1_PROXY_TOKEN_FILE, to a random token such as `openssl rand -hex 32` gives.";

/** With 0 the system picks a port, which the first log line names. */
export function readPort({ D1_PROXY_PORT }: Variables): number {
  return checkWholeNumber("D1_PROXY_PORT", D1_PROXY_PORT || DEFAULT_PROXY_PORT, 0, MAX_PORT);
}

/** A token is ASCII, so dropping zeros and what is not UTF-8 also reads a file that PowerShell saved as UTF-16. */
function readTokenFile(path: string): string {
  try {
    return readFileSync(path, "utf8")
      .replaceAll("\0", "")
      .replace(/^\ufffd{2}/, "");
  } catch (error) {
    // The path is not quoted: someone may have put the token itself there.
    throw invalidSetting(`D1_PROXY_TOKEN_FILE cannot be read (${errorName(error)}).`, FIX);
  }
}

/** The token that callers must send. No error quotes it. */
export function readToken({ D1_PROXY_TOKEN: given, D1_PROXY_TOKEN_FILE: path }: Variables): string {
  if (given && path) throw invalidSetting("D1_PROXY_TOKEN and D1_PROXY_TOKEN_FILE are both set.", "Unset one of them.");
  if (!given && !path) throw invalidSetting("The proxy has no token.", FIX);
  const token = (given || readTokenFile(path ?? "")).trim();
  const isVisibleAscii = /^[\x21-\x7e]+$/.test(token);
  const hasValidLength = token.length >= MIN_TOKEN_LENGTH && token.length <= MAX_TOKEN_LENGTH;
  if (isVisibleAscii && hasValidLength) return token;
  throw invalidSetting(
    `The proxy's token must be ${MIN_TOKEN_LENGTH} to ${MAX_TOKEN_LENGTH} ASCII characters, with no space or line break.`,
    FIX,
  );
}
