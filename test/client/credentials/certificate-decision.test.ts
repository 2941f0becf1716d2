import { expect, test } from "vitest";
import { decideCertificate } from "../../../lambda/client/credentials/certificate-decision.js";

const nowMs = Date.parse("2030-06-01");
const identity = (versionId, validTo = "2031-01-01") => ({ versionId, leaf: { validFrom: "2030-01-01", validTo } });
const token = (accessToken) => ({ accessToken, secretVersionId: "named" });

test("a fallback certificate is presented only with the token that it was confirmed for", () => {
  const named = { identity: identity("named"), sinceMs: nowMs };
  const fallback = { identity: identity("other"), accessToken: "one", sinceMs: nowMs, forMs: 60_000, confirmed: true };
  const presented = ["one", "two"].map((one) => decideCertificate({ named, fallback }, token(one), nowMs).identity);
  expect(presented).toEqual([fallback.identity, named.identity]);
});

test("an expired certificate is never presented, even if the token names it", () => {
  const expired = identity("named", "2030-05-31");
  const fallback = { identity: expired, accessToken: "one", sinceMs: nowMs, forMs: 60_000, confirmed: true };
  const state = { named: { identity: expired, sinceMs: nowMs }, fallback };
  expect(decideCertificate(state, token("one"), nowMs)).toEqual({ action: "read", ifUnreadable: undefined });
});
