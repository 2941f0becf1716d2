import { X509Certificate } from "node:crypto";
import fc from "fast-check";
import { expect, test } from "vitest";
import { CertificateAuthority } from "../../../infra/emulator/d1/certificate-authority.js";
import { readToken } from "../../../lambda/broker/oauth/token-reply.js";
import { readError, toInvokeError } from "../../../lambda/core/errors.js";

const { certificate } = await CertificateAuthority.create("Bank");
const identity = { leaf: new X509Certificate(certificate) };
const SENT = 1_000_000;
const assertion = ['{"alg":"ES256"}', '{"iss":"DemoBank01","exp":1}', "s".repeat(20) + "ignature-bytes".repeat(3)]
  .map((part) => Buffer.from(part).toString("base64url"))
  .join(".");

function read(status, body, headers = {}) {
  const reply = { status, headers, body: Buffer.from(typeof body === "string" ? body : JSON.stringify(body)) };
  try {
    return readToken({ identity, assertion, reply, sentAtMs: SENT, receivedAtMs: SENT + 2000 }, "one");
  } catch (error) {
    return error;
  }
}

test.each([
  [900, 900],
  ["600", 600],
  [undefined, 900],
  [null, 900],
  [1e300, 86_400],
])("expires_in %s gives %s s from when the request was sent", (expiresIn, seconds) => {
  expect(read(200, { access_token: "t", expires_in: expiresIn }).expiresAtMs).toBe(SENT + seconds * 1000);
});

test.each([
  ["<html>secret-token</html>", "not a JSON object"],
  [["secret-token"], "not a JSON object"],
  [{ token: "secret-token" }, "access_token"],
  [{ access_token: "" }, "access_token"],
  [{ access_token: "secret-token\r\nx-evil: 1" }, "access_token"],
  [{ access_token: "secret-token", token_type: "mac" }, "token_type"],
  [{ access_token: "secret-token", expires_in: "soon" }, "expires_in"],
  [{ access_token: "secret-token", expires_in: "" }, "expires_in"],
  [{ access_token: "secret-token", expires_in: 0 }, "expires_in"],
  [{ access_token: "secret-token", expires_in: true }, "expires_in"],
  [{ access_token: "secret-token", expires_in: 1 }, "had expired"],
])("a 200 with %j is refused without being quoted", (body, cause) => {
  const error = read(200, body);
  expect(error).toMatchObject({ code: "D1_BAD_REPLY", reason: expect.stringContaining(cause) });
  expect(error.message).not.toContain("secret-token");
});

test.each([
  [204, "D1_BAD_REPLY", false],
  [302, "D1_BAD_REPLY", false],
  [400, "D1_REFUSED", false],
  [403, "D1_REFUSED", false],
  [408, "D1_UNAVAILABLE", true],
  [429, "D1_UNAVAILABLE", true],
  [503, "D1_UNAVAILABLE", true],
])("status %i is %s whatever the body says", (status, code, retryable) => {
  expect(read(status, { access_token: "t" })).toMatchObject({ code, retryable, upstreamStatus: status });
});

test("D1's text is passed on bounded, as one line, without control characters", () => {
  const { reason } = read(400, { error: "invalid_grant", error_description: `bad\n\u001b[2Jkid ${"x ".repeat(9000)}` });
  expect(reason).toContain("invalid_grant: bad  [2Jkid");
  expect(reason.length).toBeLessThan(700);
});

test.each([240, 9000])("a cause after %i characters of standard text reaches the caller", (length) => {
  const description = `${"grant ".repeat(length / 6)}No public key has this kid.`;
  const error = read(400, { error: "invalid_grant", error_description: description });
  const received = readError(toInvokeError(error).message);
  expect(received.reason).toContain('It said: "invalid_grant: grant');
  expect(received.reason).toContain("No public key has this kid.");
});

test.each([404, 405, 421])("status %i sends the reader to the address before the key", (status) => {
  expect(read(status, "").fix).toMatch(/^Check baseUrl/);
});

test("no piece of an echoed assertion survives, however it is cut or wrapped", () => {
  fc.assert(
    fc.property(fc.nat(assertion.length), fc.integer({ min: 12, max: 200 }), (start, width) => {
      const { reason } = read(
        400,
        `cannot parse ${assertion.slice(start).replace(new RegExp(`.{${width}}`, "g"), "$&\n")}`,
      );
      return !(reason.match(/[\w-]{8,}/g) ?? []).some((run) => assertion.includes(run));
    }),
  );
});

test("Retry-After is read as seconds, or as a date by D1's own clock", () => {
  const date = "Wed, 01 Jan 2031 00:00:00 GMT";
  expect(read(429, "", { "retry-after": "7" }).retryAfterSeconds).toBe(7);
  expect(read(503, "", { date, "retry-after": date.replace(":00 ", ":20 ") }).retryAfterSeconds).toBe(20);
  expect(read(503, "", { "retry-after": "later" }).retryAfterSeconds).toBeUndefined();
});
