// A reference: the same design done the obvious way, with the same libraries, one step after another.
import { createHash, randomUUID } from "node:crypto";
import { Logger } from "@aws-lambda-powertools/logger";
import { Metrics } from "@aws-lambda-powertools/metrics";
import { KMSClient, SignCommand } from "@aws-sdk/client-kms";
import { GetSecretValueCommand, SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { fromBER } from "asn1js";
import { Agent, request } from "undici";
import { signingInput, TOKEN_URL, toHalf, tokenForm } from "./token-request.mjs";

const logger = new Logger();
const metrics = new Metrics({ namespace: "Plain" });
const kms = new KMSClient();
const secretsManager = new SecretsManagerClient();
let held;

export async function handler() {
  if (held?.expiresAtMs > Date.now() + 60_000) return held;
  const secret = await secretsManager.send(new GetSecretValueCommand({ SecretId: process.env.D1_MTLS_SECRET_ID }));
  const { input, keyArn } = signingInput();
  const Message = createHash("sha256").update(input).digest();
  const { Signature } = await kms.send(
    new SignCommand({ KeyId: keyArn, Message, MessageType: "DIGEST", SigningAlgorithm: "ECDSA_SHA_256" }),
  );
  const halves = fromBER(Signature).result.valueBlock.value.map((integer) => toHalf(integer.valueBlock.valueHexView));

  const dispatcher = new Agent({ connect: JSON.parse(secret.SecretString) });
  const reply = await request(TOKEN_URL, { dispatcher, method: "POST", ...tokenForm(input, halves, randomUUID()) });
  const token = await reply.body.json();
  await dispatcher.close();
  held = { accessToken: token.access_token, expiresAtMs: Date.now() + token.expires_in * 1000 };
  logger.info("token renewed");
  metrics.addMetric("Exchanges", "Count", 1).publishStoredMetrics();
  return held;
}
