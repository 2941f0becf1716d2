import querystring from "node:querystring";
import type { RoutePattern } from "../core/allow-list.js";
import { HttpError } from "./failures.js";

/** Headers with which gateways and web frameworks let a request name another method or path. */
const OVERRIDE_HEADER = /method|(?:original|rewrite|forwarded|override).*(?:ur[il]|path|prefix|host)|^forwarded$/;

/** Whether "*" may match a segment: no server can read it as none or several, however often it decodes the path. */
function isOneSegment(segment: string): boolean {
  const decoded = querystring.unescape(segment).normalize("NFKC");
  return !/[/\\;?#%\ufffd\p{C}]|^[.\s]*$/u.test(decoded);
}

export function notAllowed(problem = "is not among the allowed routes"): HttpError {
  return new HttpError(403, `The request ${problem}. Nothing was sent.`, undefined, "ROUTE_NOT_ALLOWED");
}

/** Throws unless a pattern matches the request. `url` and `headers` must be exactly what D1 will receive. */
export function assertAllowed(patterns: readonly RoutePattern[], method: string, url: URL, headers: object): void {
  const segments = url.pathname.slice(1).split("/");
  const matches = (pattern: RoutePattern) =>
    pattern.route === "d1" &&
    pattern.method === method &&
    pattern.segments.length === segments.length &&
    segments.every((one, at) => (pattern.segments[at] === "*" ? isOneSegment(one) : pattern.segments[at] === one));
  if (!patterns.some(matches)) throw notAllowed();
  const hasOverride =
    Object.keys(headers).some((name) => OVERRIDE_HEADER.test(name)) ||
    /[?&;][\s+]*[_.]method\b/i.test(querystring.unescape(url.search));
  if (hasOverride) throw notAllowed("has a header or a parameter that could override its method or path");
}
