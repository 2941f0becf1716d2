import querystring from "node:querystring";
import type { RoutePattern } from "../core/allow-list.js";
import { HttpError } from "./failures.js";

/** Names of headers and parameters with which web frameworks let a request state another method. */
const METHOD_OVERRIDE =
  /^(?:[\W_]+|x[\W_])?(?:(?:http[\W_]?)?method[\W_]?override|http[\W_]?method)$|^(?:[\W_]+|x[\W_])method$/i;

/** Headers that tell a gateway or a service mesh where to send a request, or to repeat it. */
const ROUTING_HEADER =
  /^(?:forwarded|l5d.*|x.(?:forwarded.(?!for$)|envoy|original|rewrite|override|request.ur[il]|script.name|host).*)$/;

/** Whether "*" may match a segment: no server can read it as none or several, however often it decodes the path. */
function isOneSegment(segment: string): boolean {
  const decoded = querystring.unescape(segment).normalize("NFKC");
  return !/[/\\;?#%\ufffd\p{C}]|^[.\s]*$/u.test(decoded);
}

export function notAllowed(problem = "is not among the allowed routes", fix?: string): HttpError {
  return new HttpError(403, `The request ${problem}. Nothing was sent.`, fix, "ROUTE_NOT_ALLOWED");
}

export function withoutRouting(headers: Readonly<Record<string, string>>): Record<string, string> {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !ROUTING_HEADER.test(name)));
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
  const parameters = querystring
    .unescape(url.search)
    .split(/[?&;]/)
    .map((pair) => pair.replace(/[=[].*/s, ""));
  if ([...Object.keys(headers), ...parameters].some((name) => METHOD_OVERRIDE.test(name))) {
    throw notAllowed("overrides its method in a header or a parameter", "Remove that, and use the method itself.");
  }
}
