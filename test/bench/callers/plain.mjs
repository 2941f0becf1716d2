// A reference: the same call made by hand, with the two SDK clients side by side and undici's fetch.
import { randomUUID } from "node:crypto";
import { InvokeCommand, LambdaClient } from "@aws-sdk/client-lambda";
import { GetSecretValueCommand, SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { Agent, fetch } from "undici";

const { env } = process;
const lambda = new LambdaClient();
const secretsManager = new SecretsManagerClient();

export const handler = () => get(`/banking/v1/issuers/${env.D1_ISSUER_ID}/cards/card-1`);

export async function get(path) {
  const [reply, secret] = await Promise.all([
    lambda.send(new InvokeCommand({ FunctionName: env.D1_BROKER_FUNCTION, Payload: "{}" })),
    secretsManager.send(new GetSecretValueCommand({ SecretId: env.D1_MTLS_SECRET_ID })),
  ]);
  const { accessToken } = JSON.parse(reply.Payload.transformToString());
  const response = await fetch(env.D1_BASE_URL + path, {
    dispatcher: new Agent({ connect: JSON.parse(secret.SecretString) }),
    headers: { authorization: `Bearer ${accessToken}`, "x-correlation-id": randomUUID() },
  });
  return response.json();
}
