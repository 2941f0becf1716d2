import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { assertMayPromote, runTrial } from "../../../infra/cli/cert/trial.js";
import { CertificateAuthority } from "../../../infra/emulator/d1/certificate-authority.js";
import { readMaterial } from "../../../lambda/core/identity/read-material.js";
import { awsError } from "../../support/simulation.js";

const { key, certificate } = await (await CertificateAuthority.create("CA")).issueClient("Bank");
const live = { versionId: "live", contents: await readMaterial(key + certificate) };
const UNSEEN = { code: "IDENTITY_MISSING", upstreamError: "ResourceNotFoundException" };

beforeEach(() => {
  vi.useFakeTimers();
  vi.spyOn(process.stderr, "write").mockReturnValue(true);
});
afterEach(() => void vi.useRealTimers().restoreAllMocks());

/** Judges a new version. `rejection(seconds)` is the broker's word on it, and `onLive` its word on the live one. */
async function decide(rejection, { force = false, onLive = () => undefined } = {}) {
  const startMs = Date.now();
  async function send({ input }) {
    const error = (JSON.parse(input.Payload).secretVersionId === "live" ? onLive : rejection)(
      (Date.now() - startMs) / 1000,
    );
    return { Payload: JSON.stringify({ accepted: !error, error: { reason: "Because.", ...error } }) };
  }
  const deciding = runTrial({ functionName: "broker", lambda: { send } }, "new", [live], force)
    .then((trial) => assertMayPromote(trial, "this one", force) ?? (trial.unproven ? "unproven" : "proven"))
    .catch(({ message }) => message);
  await vi.advanceTimersByTimeAsync(200_000);
  return deciding;
}

test("a version that the broker sees only after 100 s is waited for", async () => {
  expect(await decide((seconds) => (seconds < 100 ? UNSEEN : undefined))).toBe("proven");
});

test.each([
  [UNSEEN, "does not show this version"],
  [{ code: "SECRET_INACCESSIBLE" }, "may read and decrypt"],
  [{ code: "SIGNING_UNAVAILABLE" }, "KMS"],
  [{ code: "D1_UNAVAILABLE" }, "correlation id"],
])("%j changes nothing, names its cause, and is not called a refusal", async (error, cause) => {
  const message = await decide(() => error);
  expect(message).toMatch(new RegExp(`^Nothing was changed.*neither accepted nor rejected.*${cause}`));
  expect(message).not.toContain("--force");
});

test("--force does not need the broker to answer a second time", async () => {
  const refused = () => ({ code: "CLIENT_CERTIFICATE_REFUSED" });
  const onLive = () => {
    throw awsError("TooManyRequestsException", 429);
  };
  expect(await decide(refused)).toContain("add --force");
  expect(await decide(refused, { onLive })).toMatch(/^Nothing was changed/);
  expect(await decide(refused, { onLive, force: true })).toBe("unproven");
});
