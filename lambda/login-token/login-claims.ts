import { invalidRequest } from "../core/protocol.js";
import { isRecord } from "../core/untrusted-input.js";
import type { LoginSettings } from "./options.js";

/** The argument of `D1LoginTokens.mint`. */
export interface LoginRequest {
  /** The one cardholder that you have authenticated: 1 to 64 letters, digits, `_` or `-`. */
  readonly consumerId: string;
  /**
   * Some of the configured scopes, with spaces between them.
   * @default all of them
   */
  readonly scope?: string | undefined;
  /** The hash that Thales's SDK gave for this login, if the app uses client binding. */
  readonly bindingHash?: string | undefined;
}

/** D1 may read a space as the start of a second consumer. */
const CONSUMER_ID = /^[A-Za-z0-9_-]{1,64}$/;

const BINDING_HASH = /^[A-Za-z0-9_-]{1,512}={0,2}$/;

/** Other fields are ignored. Ignoring a near miss of these two would give a wider token than was asked for. */
function isMisspelt(name: string): boolean {
  if (name === "scope" || name === "bindingHash") return false;
  const lowerCase = name.toLowerCase();
  const resemblesScope = lowerCase.startsWith("scope");
  const resemblesBindingHash = lowerCase === "cbp" || lowerCase.includes("binding");
  return resemblesScope || resemblesBindingHash;
}

function narrowScope(wanted: unknown, configured: string): string {
  if (wanted == null) return configured;
  const allowed = configured.split(" ");
  const asked = typeof wanted === "string" ? wanted.split(" ") : [""];
  if (asked.every((one) => allowed.includes(one))) return allowed.filter((one) => asked.includes(one)).join(" ");
  throw invalidRequest(
    "scope is not a part of the configured scope.",
    `Give some of "${configured}", as text with one space between them.`,
  );
}

function checkBinding(hash: unknown, isRequired: boolean): string | undefined {
  if (typeof hash === "string" && BINDING_HASH.test(hash)) return hash;
  if (hash == null && !isRequired) return undefined;
  const reason = hash == null ? "bindingHash is required." : "bindingHash is not base64url of up to 512 characters.";
  throw invalidRequest(reason, "Pass the hash that the SDK gave for this login, unchanged.");
}

/** Validates the claims that a caller may set. The argument may come straight from a request, so no error quotes it. */
export function readLoginRequest(request: unknown, settings: LoginSettings) {
  if (!isRecord(request)) throw invalidRequest("The argument is not an object.", "Pass { consumerId }.");
  if (Object.keys(request).some(isMisspelt)) {
    throw invalidRequest("A field's name is misspelt.", "The names are consumerId, scope and bindingHash.");
  }
  const { consumerId, scope, bindingHash } = request;
  if (typeof consumerId !== "string" || !CONSUMER_ID.test(consumerId)) {
    throw invalidRequest(
      "consumerId must be text of 1 to 64 letters, digits, '_' or '-'.",
      "Pass the id of exactly one cardholder.",
    );
  }
  return {
    sub: consumerId,
    scope: narrowScope(scope, settings.scope),
    cbp: checkBinding(bindingHash, settings.requireBinding),
  };
}
