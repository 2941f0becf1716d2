import { createPublicKey } from "node:crypto";
import { KMSClient } from "@aws-sdk/client-kms";
import { LambdaClient } from "@aws-sdk/client-lambda";
import { SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { verifyLogin } from "./d1/login.js";
import type { Emulator } from "./emulator.js";
import type { Services } from "./services.js";

/** What Thales would tell an issuer, and where `rehearse` finds the emulator. Nothing here names an AWS resource. */
function d1Variables({ issuerId, servers, cardKeys, login }: Services): Record<string, string> {
  return {
    D1_ISSUER_ID: issuerId,
    D1_BASE_URL: servers.d1Origin,
    D1_EMULATOR_URL: servers.awsEndpoint,
    D1_EMULATOR_CA_FILE: servers.serverCaFile,
    ...(cardKeys && { D1_ENCRYPTION_KEY: cardKeys.variables.D1_ENCRYPTION_KEY }),
    ...(login && { D1_LOGIN_AUDIENCE: login.terms.audience, D1_LOGIN_SCOPE: login.terms.scope }),
  };
}

/** The public interface of the running services. */
export function controlsOf(services: Services): Emulator {
  const { awsVariables, broker, d1, faults, servers } = services;
  const connection = {
    endpoint: awsVariables.AWS_ENDPOINT_URL,
    region: awsVariables.AWS_REGION,
    credentials: { accessKeyId: awsVariables.AWS_ACCESS_KEY_ID, secretAccessKey: awsVariables.AWS_SECRET_ACCESS_KEY },
    // Set here so that nothing is looked up in the user's profile or in instance metadata.
    defaultsMode: "standard",
    useFipsEndpoint: false,
    useDualstackEndpoint: false,
  } as const;
  const lambda = new LambdaClient(connection);
  const secretsManager = new SecretsManagerClient(connection);
  const kms = new KMSClient(connection);
  const d1Env = d1Variables(services);

  return {
    issuerId: services.issuerId,
    clientOptions: {
      functionName: broker.configuration.name,
      secretId: services.secret.arn,
      environment: services.environment,
      baseUrl: servers.d1Origin,
      lambda,
      secretsManager,
      now: services.now,
      env: {},
    },
    cipherOptions: { ...services.cardKeys?.options, kms, env: {} },
    loginOptions: { ...services.login?.options, kms, now: services.now, env: {} },
    env: {
      ...awsVariables,
      ...services.callerVariables,
      ...services.proxy?.variables,
      ...services.proxyFunctionVariables,
      ...d1Env,
    },
    d1Env,
    get counts() {
      return services.counts();
    },
    requests: d1.requests,
    logs: services.logs,
    injectFault: (target, fault) => faults.add(target, fault),
    clearFaults: () => faults.clear(),
    advanceTime(ms) {
      if (!Number.isFinite(ms)) throw new TypeError("advanceTime takes a number of milliseconds.");
      services.time.offsetMs += ms;
    },
    revokeTokens: () => d1.authorization.tokens.clear(),
    recycleBroker: () => broker.recycle(),
    registerKey(kid, publicKeyPem, use) {
      services.keyRegistry.register([{ kid, publicKey: createPublicKey(publicKeyPem), use }]);
    },
    signCsr: (csrPem) => services.onboarding.signCsr(csrPem),
    async verifyLoginToken(token) {
      if (!services.login) throw new TypeError("Start the emulator with loginTokens: true.");
      return verifyLogin(token, services.login.terms, services.now());
    },
    async close() {
      kms.destroy();
      lambda.destroy();
      secretsManager.destroy();
      await services.proxy?.close();
      await servers.close();
      await services.lambda.close();
    },
  };
}
