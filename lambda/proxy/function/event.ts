import { invalidRequest } from "../../core/protocol.js";
import { isRecord } from "../../core/untrusted-input.js";
import { bodyTooLarge, headersTooLarge, MAX_BODY_BYTES, MAX_HEADER_BYTES } from "../failures.js";
import { endToEnd, statedTimeoutMs, TIMEOUT_HEADER } from "../headers.js";

const FIELDS = ["method", "path", "headers", "body", "timeoutMs"];

const FIX = 'Send {"method":"GET","path":"/..."}, with any "headers" as an object of text and any "body" as text.';

/** RFC 9110 sections 5.1 and 5.5. In the sidecar, Node's HTTP parser enforces these. */
const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const HEADER_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

function readHeaders(given: unknown): Record<string, string> {
  if (!isRecord(given)) throw invalidRequest("headers is not an object.", FIX);
  const entries = Object.entries(given).filter(([, value]) => value != null);
  if (entries.flat().join("").length > MAX_HEADER_BYTES) throw headersTooLarge();
  if (
    !entries.every(([name, value]) => HEADER_NAME.test(name) && typeof value === "string" && HEADER_VALUE.test(value))
  ) {
    throw invalidRequest("A header has an invalid name, or a value that is not one line of Latin-1 text.", FIX);
  }
  return Object.fromEntries(entries.map(([name, value]) => [name.toLowerCase(), String(value).trim()]));
}

/** Validates an event. `null` counts as absent, since that is how most languages write an unset field. No error quotes it. */
export function parseEvent(event: unknown) {
  if (!isRecord(event)) throw invalidRequest("The event is not a JSON object.", FIX);
  // A misspelt field would otherwise be dropped, and the request sent without it.
  if (Object.keys(event).some((name) => !FIELDS.includes(name) && event[name] != null)) {
    throw invalidRequest(
      "The event has an unknown field.",
      `Its fields are ${FIELDS.join(", ")}. Put a query in path.`,
    );
  }
  // Go and Java write 0 for a number that was not set. A 503 would have the caller retry for ever.
  if (event.timeoutMs === 0) throw invalidRequest("timeoutMs is 0.", "Give a time in milliseconds, or leave it out.");
  const { method, path } = event;
  const body = event.body ?? "";
  if (typeof method !== "string" || !/^[a-z]{1,16}$/i.test(method))
    throw invalidRequest("method is missing or invalid.", FIX);
  if (typeof path !== "string" || !/^\/[!"$-~]*$/.test(path) || path.length > MAX_HEADER_BYTES) {
    throw invalidRequest(
      "path is missing or invalid.",
      "Start it with a slash, percent-encode each id in it, and keep it under 16 KiB.",
    );
  }
  if (typeof body !== "string")
    throw invalidRequest("body is not text.", "Serialise the JSON first, and send that text.");
  if (Buffer.byteLength(body) > MAX_BODY_BYTES) throw bodyTooLarge();
  const headers = readHeaders(event.headers ?? {});
  return {
    method: method.toUpperCase(),
    target: path,
    headers: endToEnd(headers, []) as Record<string, string>,
    body: Buffer.from(body),
    timeoutMs: statedTimeoutMs(event.timeoutMs, "timeoutMs") ?? statedTimeoutMs(headers[TIMEOUT_HEADER]),
  };
}
