import fc from "fast-check";
import { expect, test } from "vitest";
import { asBrokerError, D1BrokerError, readError, toInvokeError } from "../../lambda/core/errors.js";
import { parseRequest } from "../../lambda/core/protocol.js";

test.each([
  [undefined, "token"],
  [null, "token"],
  [{ future: true, correlationId: null, minValiditySeconds: null }, "token"],
  [{ action: "refresh" }, "refresh"],
  [{ source: "aws.events", "detail-type": "Scheduled Event", detail: {} }, "refresh"],
  [{ source: "aws.scheduler", "detail-type": "Scheduled Event", detail: "{}" }, "refresh"],
  [{ action: "diagnose" }, "diagnose"],
])("%j asks for %s", (event, action) => {
  expect(parseRequest(event).action).toBe(action);
});

test.each([
  ["text", "JSON object"],
  [[], "JSON object"],
  [{ action: "revoke" }, 'action "revoke"'],
  [{ action: 1 }, "action"],
  [{ correlationId: "a\r\nb" }, "correlationId"],
  [{ correlationId: "a\n" }, "correlationId"],
  [{ correlationId: "a".repeat(65) }, "correlationId"],
  [{ minValiditySeconds: 601 }, "minValiditySeconds"],
  [{ minValiditySeconds: -1 }, "minValiditySeconds"],
  [{ minValiditySeconds: "60" }, "minValiditySeconds"],
  [{ minValiditySeconds: Number.NaN }, "minValiditySeconds"],
  [{ rejectedTokenSha256: "the-token-itself" }, /^rejectedTokenSha256(?!.*the-token-itself)/],
])("%j is refused by name", (event, name) => {
  expect(() => parseRequest(event)).toThrow(name);
});

test("a hash in capitals names the same token", () => {
  expect(parseRequest({ rejectedTokenSha256: "AB".repeat(32) }).rejectedTokenSha256).toBe("ab".repeat(32));
});

test("any JSON is either accepted or refused with the typed error", () => {
  const field = fc.constantFrom("action", "correlationId", "minValiditySeconds", "rejectedTokenSha256");
  fc.assert(
    fc.property(fc.oneof(fc.jsonValue(), fc.dictionary(field, fc.jsonValue())), (event) => {
      try {
        return ["token", "refresh", "diagnose"].includes(parseRequest(event).action);
      } catch (error) {
        return error.code === "INVALID_REQUEST";
      }
    }),
  );
});

test("every field of an error fits in the message, which is all that Invoke keeps", () => {
  const fields = {
    code: "D1_UNAVAILABLE",
    retryable: false,
    stage: "exchange",
    reason: "Down.",
    fix: "Wait.",
    upstreamStatus: 503,
    upstreamError: "Busy",
    correlationId: "c-1",
    retryAfterSeconds: 4,
  };
  expect(readError(toInvokeError(new D1BrokerError(fields)).message).toJSON()).toEqual(fields);
});

test("a code from a later broker keeps its reason and whether to retry", () => {
  expect(readError({ code: "NEW", reason: "Why.", retryable: false })).toMatchObject({
    code: "BROKER_FAILED",
    reason: "Why.",
    retryable: false,
  });
});

test("an unexpected error gives up its name and not its message", () => {
  const error = asBrokerError(new SyntaxError("near secret-token"), "secret");
  expect(error).toMatchObject({ code: "INTERNAL", upstreamError: "SyntaxError" });
  expect(error.stack + JSON.stringify(error)).not.toContain("secret-token");
});
