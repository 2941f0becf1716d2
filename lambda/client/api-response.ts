import { D1BrokerError } from "../core/errors.js";
import type { HttpReply } from "../core/http/connection.js";
import type { ApiRequest } from "./api-request.js";

const BODILESS_STATUSES = [204, 205, 304];
const REDIRECT_STATUSES = [301, 302, 303, 307, 308];

/** D1's reply as the platform's own `Response`. */
export function toResponse(request: ApiRequest, { status, statusText, headers, body }: HttpReply): Response {
  if (status < 200 || status > 599 || (request.refusesRedirect && REDIRECT_STATUSES.includes(status))) {
    const reason = `D1 answered ${status}, which ${status > 599 ? "is not an HTTP status" : 'redirect: "error" refuses'}.`;
    const { correlationId } = request;
    throw new D1BrokerError({ code: "D1_BAD_REPLY", stage: "api", reason, upstreamStatus: status, correlationId });
  }
  const bodiless = request.method === "HEAD" || BODILESS_STATUSES.includes(status);
  const response = new Response(bodiless ? null : body, {
    status,
    statusText: statusText.replace(/[^\x20-\x7e]/g, ""),
  });
  for (const [name, values] of Object.entries(headers)) {
    for (const value of [values ?? []].flat()) response.headers.append(name, value);
  }
  return Object.defineProperty(response, "url", { value: request.url.href });
}
