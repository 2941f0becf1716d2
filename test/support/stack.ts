// Starts the emulator for one test.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { controlsOf } from "../../infra/emulator/controls.js";
import { startServices } from "../../infra/emulator/services.js";
import { lambdaInvoker } from "../../lambda/client/credentials/invoke-broker.js";
import { D1Client } from "../../lambda/client/index.js";

// A test that starts no emulator imports these from their own files, so that it neither loads one nor waits for a build.
export { failure } from "./failure.js";
export { MINUTE, times } from "./quantities.js";

/** A broker that waits for a debugger needs a person to attach one. */
const INVOKE_TIMEOUT_MS = process.env.INSPECT_CHILD ? 3_600_000 : 30_000;

/** Starts the emulator for one test, with the built broker behind the real Lambda client. */
export async function startStack(options = {}) {
  const services = await startServices(options);
  const emulator = controlsOf(services);
  onTestFinished(() => emulator.close());
  const invoker = lambdaInvoker(emulator.clientOptions.lambda, emulator.clientOptions.functionName);
  const entries = () => emulator.logs.filter((line) => line.startsWith("{")).map((line) => JSON.parse(line));

  return {
    ...services,
    emulator,
    entries,
    cardPath: `/banking/v1/issuers/${emulator.issuerId}/cards/card-1`,
    invoke: (event = {}) => invoker(event, AbortSignal.timeout(INVOKE_TIMEOUT_MS)),
    /** Every value that the broker has published for a metric, in its total or under a code. */
    metric: (name, code?) =>
      entries().flatMap((entry) => (entry._aws && entry.code === code ? (entry[name] ?? []) : [])),
    client(overrides = {}) {
      const client = new D1Client({ ...emulator.clientOptions, ...overrides });
      onTestFinished(() => client.close());
      return client;
    },
    /** Deploys the broker with other settings. */
    async redeploy(variables, changes = {}) {
      const { broker } = services;
      broker.configuration = {
        ...broker.configuration,
        ...changes,
        variables: { ...broker.configuration.variables, ...variables },
      };
      await broker.recycle();
    },
    /** Stores a new certificate from the emulated Thales CA, or from another CA. */
    async storeCertificate(commonName, { validity = {}, ca = services.servers.clientCa } = {}) {
      const { key, certificate } = await ca.issueClient(commonName, validity);
      const serverCa = services.servers.serverCa.certificate;
      services.secret.put(JSON.stringify({ cert: certificate + ca.certificate, key, serverCa }));
    },
  };
}

/** The broker's variable for these signing keys, which are given by kid. */
export function keysSetting(keys) {
  return { D1_SIGNING_KEYS: JSON.stringify(Object.entries(keys).map(([kid, { keyArn }]) => ({ kid, keyArn }))) };
}

/** An empty folder that is removed when the test ends. */
export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), "d1-test-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}
