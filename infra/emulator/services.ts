import { D1_ORIGINS } from "../../lambda/core/environments.js";
import { checkWholeNumber, MAX_PORT } from "../../lambda/core/settings/checks.js";
import { DynamoDb } from "./aws/dynamodb.js";
import { awsResponder } from "./aws/endpoint.js";
import { Kms } from "./aws/kms.js";
import { Lambda } from "./aws/lambda.js";
import { SecretsManager } from "./aws/secrets-manager.js";
import { REGION } from "./aws/service.js";
import { D1 } from "./d1/d1.js";
import { KeyRegistry } from "./d1/key-registry.js";
import { ThalesOnboarding } from "./d1/onboarding.js";
import type { EmulatorCounts, EmulatorOptions } from "./emulator.js";
import { createCardKeys, createLoginKey, keyDeployer } from "./issuer-keys.js";
import { checkProxyOptions, deployProxyFunction, startProxy } from "./proxy.js";
import { withRemoteControl } from "./remote-control.js";
import { startServers } from "./servers.js";
import { builtPath } from "./shared/built-path.js";
import { Faults } from "./shared/faults.js";

export interface ServiceOptions extends EmulatorOptions {
  /** Serves AWS over TLS too, so that a benchmark pays for handshakes as Lambda does. */
  readonly awsOverTls?: boolean | undefined;
}

export type Services = Awaited<ReturnType<typeof startServices>>;

const KEPT_LOG_LINES = 10_000;
const BROKER_TIMEOUT_MS = 10_000;

/** Keeps the latest lines that functions and the proxy write. */
function createLog() {
  const logs: string[] = [];
  function log(line: string): void {
    logs.push(line);
    if (logs.length > KEPT_LOG_LINES) logs.shift();
  }
  return { logs, log };
}

/** What points an AWS SDK at the emulator, with dummy credentials. */
function awsVariablesFor(endpoint: string) {
  return {
    AWS_ENDPOINT_URL: endpoint,
    AWS_REGION: REGION,
    AWS_DEFAULT_REGION: REGION,
    AWS_ACCESS_KEY_ID: "emulator",
    AWS_SECRET_ACCESS_KEY: "emulator",
    AWS_EC2_METADATA_DISABLED: "true",
  };
}

/** Starts every service, with a broker deployed in it. */
export async function startServices(options: ServiceOptions = {}) {
  const { issuerId = "DemoBank01", environment = "sandbox", tokenLifeSeconds = 900 } = options;
  const { jsonOnly = false, onboarded = true, awsOverTls = false } = options;
  const port = checkWholeNumber("port", options.port ?? 0, 0, MAX_PORT);
  checkProxyOptions(options);
  const brokerDirectory = builtPath("broker");
  const time = { offsetMs: 0 };
  const now = () => Date.now() + time.offsetMs;
  const { logs, log } = createLog();

  const faults = new Faults();
  const kms = new Kms();
  const secretsManager = new SecretsManager();
  const lambda = new Lambda({
    platformVariables: () => platformVariables,
    clockOffsetMs: () => time.offsetMs,
    log,
  });
  const dynamoDb = new DynamoDb();
  const cardKeys = options.cardData ? createCardKeys(kms) : undefined;
  const login = options.loginTokens ? createLoginKey(kms, issuerId) : undefined;
  const d1 = new D1(
    { issuerId, audience: D1_ORIGINS[environment], jsonOnly, tokenLifeSeconds, now },
    faults,
    cardKeys?.cards,
  );
  const keyRegistry = new KeyRegistry({
    signingKeys: d1.authorization.publicKeys,
    loginKeys: login?.terms.publicKeys,
    cards: cardKeys?.cards,
  });
  const onboarding: ThalesOnboarding = new ThalesOnboarding({
    keys: keyRegistry,
    clientCa: () => servers.clientCa,
    deployKeys: (ids) => deployKeys(ids),
  });
  const counts = (): EmulatorCounts => ({
    invocations: broker.invocations,
    coldStarts: broker.coldStarts,
    signatures: kms.signatures,
    secretReads: secretsManager.reads,
    exchanges: d1.exchanges,
    apiCalls: d1.apiCalls,
  });
  const aws = withRemoteControl(
    awsResponder({ kms, secretsManager, lambda, dynamoDb, onboarding }, faults),
    faults,
    counts,
  );
  const servers = await startServers({ aws, d1: d1.respond, now }, awsOverTls, port);

  const awsVariables = awsVariablesFor(servers.awsEndpoint);
  // The real D1 has a public CA. Where the secret cannot name the emulator's, functions are told of it this way.
  const isServerCaInSecret = onboarded && !awsOverTls;
  const caVariables = isServerCaInSecret ? undefined : { NODE_EXTRA_CA_CERTS: servers.serverCaFile };
  const platformVariables: Record<string, string> = {
    ...awsVariables,
    ...caVariables,
    // Lambda runs Node.js 24, so the SDK's notice about this machine's older one would not be in a real log.
    AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: "true",
  };

  const signingKey = kms.createKey();
  const secret = secretsManager.createSecret("d1-mtls");
  if (onboarded) {
    const { key, certificate } = await servers.clientCa.issueClient(issuerId);
    const serverCa = isServerCaInSecret ? servers.serverCa.certificate : undefined;
    secret.put(JSON.stringify({ cert: certificate + servers.clientCa.certificate, key, serverCa }));
    d1.authorization.publicKeys.set(signingKey.keyId, signingKey.publicKey);
  }

  const tokenTable = options.sharedCache ? dynamoDb.createTable("d1-tokens") : undefined;
  const commonVariables = { D1_ENVIRONMENT: environment, D1_MTLS_SECRET_ID: secret.arn, D1_BASE_URL: servers.d1Origin };
  const brokerVariables = {
    ...commonVariables,
    D1_ISSUER_ID: issuerId,
    D1_SIGNING_KEYS: JSON.stringify([{ kid: signingKey.keyId, keyArn: signingKey.keyArn }]),
    ...(tokenTable && { D1_TOKEN_TABLE: tokenTable }),
    ...options.brokerVariables,
    // Without it the broker would call the real D1.
    D1_BASE_URL: options.brokerVariables?.D1_BASE_URL || servers.d1Origin,
  };
  const broker = lambda.createFunction({
    name: "d1-token-broker",
    directory: brokerDirectory,
    handler: "index.handler",
    timeoutMs: BROKER_TIMEOUT_MS,
    variables: brokerVariables,
  });
  const deployKeys = keyDeployer(kms, broker, signingKey);
  const callerVariables = {
    ...commonVariables,
    ...caVariables,
    D1_BROKER_FUNCTION: broker.configuration.name,
    ...cardKeys?.variables,
    ...login?.variables,
  };

  const proxyFunctionVariables = options.proxyFunction ? deployProxyFunction(lambda, callerVariables, options) : {};
  let proxy: Awaited<ReturnType<typeof startProxy>> | undefined;
  if (options.proxy) {
    try {
      proxy = await startProxy({ ...platformVariables, ...callerVariables }, options, log);
    } catch (error) {
      await servers.close();
      throw error;
    }
  }

  return {
    // What is deployed.
    proxy,
    proxyFunctionVariables,
    issuerId,
    environment,
    signingKey,
    cardKey: cardKeys?.key,
    login,
    cardKeys,
    secret,
    broker,
    awsVariables,
    platformVariables,
    callerVariables,
    // The services that it runs on.
    kms,
    secretsManager,
    lambda,
    dynamoDb,
    d1,
    keyRegistry,
    onboarding,
    servers,
    faults,
    counts,
    time,
    now,
    logs,
  };
}
