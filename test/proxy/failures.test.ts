import { expect, test } from "vitest";
import { D1BrokerError, ERROR_CODES } from "../../lambda/core/errors.js";
import { ProxyCall } from "../../lambda/proxy/proxy-call.js";

const ERRORS = [
  ...ERROR_CODES.map((code) => [
    code,
    new D1BrokerError({ code, stage: "api", reason: "It failed.", retryable: true }),
  ]),
  ["an unexpected error", new RangeError()],
];

function fail(error, sends) {
  const call = new ProxyCall();
  call.progress.sends = sends;
  const { status, body } = call.fail(error);
  return { status, retryable: JSON.parse(body).retryable };
}

test.each(ERRORS)("%s is not retryable once something was sent to D1", (name, error) => {
  expect(fail(error, 0).retryable).toBe(true);
  expect(fail(error, 1)).toEqual({ status: name === "TIMEOUT" ? 504 : 502, retryable: false });
});
