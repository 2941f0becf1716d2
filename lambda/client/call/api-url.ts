import querystring from "node:querystring";
import { invalidRequest } from "../../core/protocol.js";
import { printable, tryParse } from "../../core/untrusted-input.js";

/** A gateway may decode a path once more than the server behind it expects. */
const DECODINGS = 3;

/** Whether a path has "..", as the URL parser or any server on the way might read it. */
function hasParentSegment(target: string): boolean {
  if (/^[\w/-]*$/.test(target)) return false;
  let [path = ""] = target.split(/[?#]/, 1);
  for (let round = 0; round < DECODINGS && path.includes("%"); round++) {
    path = querystring.unescape(path);
  }
  // The URL parser drops tabs and line breaks anywhere, and lets "https:" stand before a relative path.
  const plain = path
    .normalize("NFKC")
    .replace(/[\p{Cc}\s]/gu, "")
    .replace(/^https:/i, "");
  // It takes "\" for "/". A server may end a segment at ";", or at a "?" or "#" that it has decoded.
  const segments = plain.split(/[/\\]/);
  return segments.some((segment) => /^\.\.(?:$|[;?#])/.test(segment));
}

/** Resolves fetch's target, and refuses path traversal and any destination but D1. */
export function resolveUrl(origin: string, target: string): URL {
  if (hasParentSegment(target)) {
    throw invalidRequest('The path has a ".." segment, and would reach another D1 API.', "Check the ids in it.");
  }
  const url = tryParse(() => new URL(target, origin));
  const isD1 = url?.protocol === "https:" && url.origin === origin;
  const hasUser = Boolean(url?.username || url?.password);
  if (isD1 && !hasUser) return url;
  const where = url?.host && url.origin !== origin ? printable(`${url.protocol}//${url.host}`) : "This URL";
  throw invalidRequest(`${where} is not D1's origin, ${origin}.`, 'Pass a path such as "/banking/v1/...".');
}

function encodeValue(value: unknown, position: number, inQuery: boolean): string {
  // The value is not quoted: it may be a card number.
  const refuse = (problem: string) => invalidRequest(`Value ${position} of the path ${problem}.`, "Check the id.");
  if (typeof value !== "string" && !Number.isFinite(value)) throw refuse("is neither text nor a number");
  const text = String(value);
  if (!inQuery && /^\.{0,2}$/.test(text)) throw refuse('is empty, "." or ".."');
  if (/\p{Surrogate}/u.test(text)) throw refuse("is not valid Unicode");
  return encodeURIComponent(text);
}

/**
 * A template tag that encodes each value, so that an id can add no segment, query or fragment.
 * @example d1.fetch(d1Path`/banking/v1/issuers/${issuerId}/cards/${cardId}`)
 * @throws D1BrokerError for a value that is missing, empty, "." or "..".
 */
export function d1Path(template: TemplateStringsArray, ...values: readonly (string | number)[]): string {
  if (!Array.isArray(template)) {
    throw invalidRequest("d1Path was called with a finished string.", "Use it as a tag, with no parentheses.");
  }
  return template.reduce(
    (path, text, index) => path + encodeValue(values[index - 1], index, path.includes("?")) + text,
  );
}
