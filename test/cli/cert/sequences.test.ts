import { createPublicKey, X509Certificate } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { certImport } from "../../../infra/cli/cert/import.js";
import { certRequest } from "../../../infra/cli/cert/request.js";
import { certRollback } from "../../../infra/cli/cert/rollback.js";
import { SecretsManager } from "../../../infra/emulator/aws/secrets-manager.js";
import { CertificateAuthority } from "../../../infra/emulator/d1/certificate-authority.js";
import { IS_LONG } from "../../support/seeds.js";
import { awsError, SETTINGS } from "../../support/simulation.js";
import { temporaryFolder, times } from "../../support/stack.js";

const SUBJECT = { country: "FR", state: "S", locality: "L", organization: "O", unit: "U", commonName: "bank" };
const good = await CertificateAuthority.create("Thales");
const bad = await CertificateAuthority.create("Other");
const spki = (key) => createPublicKey(key).export({ format: "pem", type: "spki" });

/** The commands' own code on the emulator's secret, with a broker that accepts what the Thales CA signed. */
function createDesk(folder, { dropsPending, brokerUp }) {
  const service = new SecretsManager();
  const secret = Object.assign(service.createSecret(SETTINGS.D1_MTLS_SECRET_ID), { dropsPending });
  const fields = (versionId) => JSON.parse(secret.versions.get(versionId) ?? "{}");
  const leaf = (versionId) => fields(versionId).cert && new X509Certificate(fields(versionId).cert);
  const works = (versionId) => leaf(versionId)?.issuer === "CN=Thales";
  const live = () => secret.stages.get("AWSCURRENT");
  const onboarding = { secret, csrs: [], history: [], fields, leaf, works, live, run };
  let files = 0;

  function deployment({ stop }, pause, promoted) {
    let calls = 0;
    async function reach(work) {
      await pause();
      const place = calls++ - (stop?.at ?? Number.POSITIVE_INFINITY);
      const fails = place === 0 || (place > 0 && stop.forGood);
      if (fails && !(place === 0 && stop.applied)) throw awsError("InternalServiceError", 500);
      const before = live();
      const result = work();
      if (live() !== before) for (const list of [onboarding.history, promoted]) list.push(live());
      if (fails) throw awsError("TimeoutError", 500);
      return result;
    }
    function invoke({ Payload }) {
      if (!brokerUp) throw awsError("AccessDeniedException", 403);
      const error = { code: "CLIENT_CERTIFICATE_REFUSED", reason: "Refused." };
      return { Payload: JSON.stringify({ accepted: works(JSON.parse(Payload).secretVersionId), error }) };
    }
    const lambda = {
      send: async ({ input }) => (input.Payload ? invoke(input) : { Environment: { Variables: SETTINGS } }),
    };
    async function send({ constructor: { name }, input }) {
      const reply = await reach(() => service.call(name.replace(/Command$/, ""), input));
      return { ...reply, CreatedDate: new Date([...secret.versions.keys()].indexOf(reply.VersionId)) };
    }
    return { functionName: "broker", lambda, secretsManager: () => ({ send }) };
  }

  async function prepareImport({ own, accepted, csr }) {
    const ca = accepted ? good : bad;
    const request = onboarding.csrs[csr % onboarding.csrs.length];
    const made =
      own || !request ? await ca.issueClient("own") : { key: "", certificate: await ca.signRequest(request) };
    const path = join(folder, String(files++));
    writeFileSync(path, made.key + made.certificate + ca.certificate);
    return { path, certificate: new X509Certificate(made.certificate) };
  }

  /** Runs one command, and checks that what it says is what it did. */
  async function run(step, pause = async () => {}) {
    const promoted = [];
    const target = deployment(step, pause, promoted);
    if (step.command === "request") {
      const report = await certRequest(target, { ...SUBJECT, replacePending: step.replace }).catch(() => undefined);
      if (report) onboarding.csrs.push(report.json.csr);
      return report?.json;
    }
    const file = step.command === "import" && (await prepareImport(step));
    const outcome = await (file ? certImport(target, [file.path], step) : certRollback(target, step)).catch(
      (error) => error,
    );
    if (outcome instanceof Error) {
      // A secret's first version is live as soon as it is put.
      if (promoted.length && promoted[0] !== onboarding.history[0])
        expect(outcome.reason).toMatch(/not known|Someone else/);
      if (file) expect(outcome.reason).not.toMatch(/private key/);
      return undefined;
    }
    expect(outcome.json.proven).toBe(brokerUp && works(promoted[0] ?? live()));
    if (file) expect(promoted.map((id) => leaf(id).fingerprint)).toEqual([file.certificate.fingerprint]);
    return outcome.json;
  }
  return onboarding;
}

const stop = fc.option(fc.record({ at: fc.nat(14), applied: fc.boolean(), forGood: fc.boolean() }), {
  freq: 2,
  nil: undefined,
});
const force = fc.nat(3).map((value) => value === 0);
const step = fc.oneof(
  fc.record({ command: fc.constant("request"), replace: fc.boolean(), stop }),
  fc.record({ command: fc.constant("import"), own: force, accepted: fc.boolean(), csr: fc.nat(), force, stop }),
  fc.record({ command: fc.constant("rollback"), force, stop }),
);

test("no sequence of commands, stopped anywhere or run side by side, loses a key or misreports", async () => {
  const folder = temporaryFolder();
  const settings = fc.record({ dropsPending: fc.boolean(), brokerUp: fc.boolean() });
  const rounds = fc.array(fc.array(step, { minLength: 1, maxLength: 2 }), { minLength: 2, maxLength: 4 });
  const turns = fc.array(fc.nat(4), { minLength: 30, maxLength: 30 });
  await fc.assert(
    fc.asyncProperty(settings, rounds, turns, async (setting, steps, delays) => {
      const onboarding = createDesk(folder, setting);
      const { secret, fields, leaf, works, live, history } = onboarding;
      let turn = 0;
      async function pause() {
        for (const _ of times(delays[turn++ % delays.length], String)) await new Promise(setImmediate);
      }
      for (const round of steps) {
        const before = live();
        const replies = await Promise.all(round.map((one) => onboarding.run(one, pause)));
        if (setting.brokerUp && works(before) && !round.some((one) => one.force)) expect(works(live())).toBe(true);
        if (round.length === 1 && replies[0]?.csr && leaf(before)) {
          const answer = new X509Certificate(await good.signRequest(replies[0].csr));
          expect(answer.publicKey.equals(leaf(before).publicKey)).toBe(false);
        }
        const staged = [...secret.stages.values()].map((id) => spki(fields(id).key));
        expect(history.filter((id) => !staged.includes(spki(fields(id).key)))).toEqual([]);
      }
      for (const csr of onboarding.csrs.keys())
        expect(await onboarding.run({ command: "import", accepted: true, csr })).toBeDefined();
    }),
    { numRuns: IS_LONG ? 250 : 40 },
  );
});

test("years of renewals stay within the secret's 20 stages, and keep a CSR that is still with Thales", async () => {
  const onboarding = createDesk(temporaryFolder(), { dropsPending: true, brokerUp: true });
  for (const _ of times(3, String)) await onboarding.run({ command: "request", replace: true });
  for (const _ of times(25, String)) {
    await onboarding.run({ command: "request", replace: true });
    expect(await onboarding.run({ command: "import", accepted: true, csr: onboarding.csrs.length - 1 })).toBeDefined();
  }
  expect(onboarding.secret.stages.size).toBeLessThan(16);
  expect(await onboarding.run({ command: "import", accepted: true, csr: 0 })).toMatchObject({ keySource: "kept" });
});

test("after an import that stopped at any call, a request never reuses the live key", async () => {
  const outcomes = new Set();
  for (const at of times(16, (index) => index)) {
    const onboarding = createDesk(temporaryFolder(), { dropsPending: false, brokerUp: true });
    await onboarding.run({ command: "request" });
    const imported = await onboarding.run({ command: "import", accepted: true, csr: 0, stop: { at, forGood: true } });
    const isLive = Boolean(onboarding.leaf(onboarding.live()));
    expect(Boolean(imported)).toEqual(isLive);
    expect((await onboarding.run({ command: "request" })).newKey).toEqual(isLive);
    outcomes.add(imported?.warnings.length);
  }
  expect([...outcomes]).toEqual([undefined, 2, 1, 0]);
});
