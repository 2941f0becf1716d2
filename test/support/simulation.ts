// Simulates the broker in this process, with stand-ins for KMS, Secrets Manager, DynamoDB and D1.
import { createHash, generateKeyPairSync, randomBytes, sign } from "node:crypto";
import { CertificateAuthority } from "../../infra/emulator/d1/certificate-authority.js";
import { Broker } from "../../lambda/broker/broker.js";
import { SharedCache } from "../../lambda/broker/cache/table/shared-cache.js";
import { createHandler } from "../../lambda/broker/handler.js";
import { Certificates } from "../../lambda/broker/oauth/certificates.js";
import { kmsSigner } from "../../lambda/broker/oauth/kms-signer.js";
import { D1BrokerError, readError } from "../../lambda/core/errors.js";
import { IdentitySource } from "../../lambda/core/identity/identity-source.js";
import { parseBrokerSettings } from "../../lambda/core/settings/broker.js";
import { VirtualClock } from "./virtual-clock.js";

/** The variables that the broker needs to start. */
export const SETTINGS = {
  D1_ISSUER_ID: "DemoBank01",
  D1_ENVIRONMENT: "sandbox",
  D1_SIGNING_KEYS: '[{"kid":"one","keyArn":"arn:aws:kms:eu-west-1:123456789012:key/one"}]',
  D1_MTLS_SECRET_ID: "d1-mtls",
};

const LATENCY_MS = 20;

/** A repeatable stand-in for Math.random. */
export function seededRandom(seed) {
  let draws = 0;
  return () => createHash("sha256").update(`${seed} ${draws++}`).digest().readUInt32BE() / 2 ** 32;
}

/** An error as the AWS SDK throws it. */
export function awsError(name, httpStatusCode = 400) {
  return Object.assign(new Error(name), { name, $metadata: { httpStatusCode } });
}

/** The error for a connection that D1 ends with a TLS "alert", or with a bare "close". */
export function connectionError(how) {
  const code = how === "alert" ? "CLIENT_CERTIFICATE_REFUSED" : "D1_CONNECTION_CLOSED";
  return new D1BrokerError({ code, stage: "connect", reason: "The connection ended." });
}

/**
 * The broker's own code on a virtual clock, for behaviour that takes hours. Each service answers after 20 ms, or as
 * `faults[service]` says: "hang", an error to throw, or for D1 a function that gives the reply.
 */
export async function createSimulation({
  seed = 1,
  shared = false,
  expiresIn = 900,
  variables = {},
  endsOlder = false,
} = {}) {
  const random = seededRandom(seed);
  const clock = new VirtualClock(random);
  const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const { key, certificate } = await (await CertificateAuthority.create("CA")).issueClient("client");
  const simulation = {
    clock,
    random,
    key,
    faults: {},
    counts: { kms: 0, secret: 0, d1: 0, table: 0 },
    /** When each token that D1 issued expires. */
    issued: new Map(),
    revoked: new Set(),
    /** The version of the secret that each token was got with. */
    boundTo: new Map(),
    /** The secret's versions, the current one last. They differ in their ids alone. */
    versions: ["1"],
    /** How D1 refuses a version: "alert", "close" or "403". */
    refused: new Map(),
    refusalOf,
    assertions: [],
    logs: [],
    metrics: [],
    row: undefined,
    environment,
    readSecret,
  };

  async function reach(service) {
    simulation.counts[service]++;
    const fault = simulation.faults[service];
    await (fault === "hang" ? new Promise(() => {}) : clock.sleep(LATENCY_MS));
    if (fault instanceof Error) throw fault;
    return fault;
  }

  const kms = {
    send: async ({ input }) => (await reach("kms")) ?? { Signature: sign("sha256", input.Message, privateKey) },
  };
  async function readSecret({ VersionId, VersionStage }) {
    await reach("secret");
    const id = VersionId ?? simulation.versions.at(VersionStage === "AWSPREVIOUS" ? -2 : -1);
    if (!simulation.versions.includes(id)) throw awsError("ResourceNotFoundException");
    const VersionStages = [id === simulation.versions.at(-1) ? "AWSCURRENT" : "AWSPREVIOUS"];
    return { VersionId: id, VersionStages, SecretString: JSON.stringify({ cert: certificate, key }) };
  }
  /** Throws or gives D1's answer to a certificate that it refuses. */
  function refusalOf({ versionId }) {
    const how = simulation.refused.get(versionId);
    if (how === "alert" || how === "close") throw connectionError(how);
    return how && { status: 403, headers: {}, body: Buffer.alloc(0) };
  }
  async function exchange(identity, request) {
    const assertion = new URLSearchParams(request.body).get("assertion");
    simulation.assertions.push(assertion);
    const reply = (await reach("d1"))?.(assertion) ?? refusalOf(identity);
    if (reply) return { headers: {}, ...reply, body: Buffer.from(reply.body ?? "") };
    const token = randomBytes(24).toString("base64url");
    if (endsOlder) for (const older of simulation.issued.keys()) simulation.revoked.add(older);
    simulation.boundTo.set(token, identity.versionId);
    simulation.issued.set(token, clock.now() + expiresIn * 1000);
    const body = Buffer.from(JSON.stringify({ access_token: token, expires_in: expiresIn }));
    return { status: 200, headers: {}, body };
  }
  const table = {
    async read() {
      await reach("table");
      const seen = simulation.row;
      async function replace(content) {
        await reach("table");
        if (simulation.row !== seen) return false;
        simulation.row = { content };
        return true;
      }
      return { content: seen?.content, replace };
    },
  };
  const telemetry = {
    log: (...entry) => simulation.logs.push(JSON.stringify(entry)),
    metric: (name) => simulation.metrics.push(name),
    failure: (name) => simulation.metrics.push(name),
    flush: (fields) => simulation.logs.push(JSON.stringify(fields)),
  };

  /** A new execution environment: a function that invokes it as Lambda would, with a 10 s timeout. */
  function environment() {
    const identities = new IdentitySource(readSecret, "d1-mtls", clock);
    const parts = {
      settings: parseBrokerSettings({ ...SETTINGS, ...variables }),
      signer: kmsSigner(kms),
      certificates: new Certificates(identities, clock),
      connect: async (identity) => ({ send: (request) => exchange(identity, request), close() {} }),
      clock,
      telemetry,
    };
    const cache = shared ? new SharedCache({ openTable: async () => table, id: "item", clock, telemetry }) : undefined;
    const broker = new Broker(parts, cache);
    const handler = createHandler({ broker: () => broker, clock, telemetry });
    return (event = {}, remainingMs = 10_000) =>
      handler(event, { getRemainingTimeInMillis: () => remainingMs }).catch((error) => {
        simulation.logs.push(error.stack);
        throw readError(error.message);
      });
  }

  return simulation;
}
