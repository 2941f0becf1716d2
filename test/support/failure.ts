// For tests that expect one of the package's own errors.
import { expect } from "vitest";
import { D1BrokerError } from "../../lambda/core/errors.js";

/** The typed error that a promise rejects with. */
export async function failure(promise) {
  const error = await promise.then(
    () => undefined,
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(D1BrokerError);
  return error;
}
