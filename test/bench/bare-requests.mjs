// Requests on Node's own modules alone, for the floors.
import { createHash, createHmac } from "node:crypto";
import { request } from "node:https";

const { env } = process;
export const sha256 = (text) => createHash("sha256").update(text);
const hmac = (key, text) => createHmac("sha256", key).update(text).digest();

export function send(url, { body, ...options }) {
  return new Promise((resolve, reject) => {
    const onReply = (reply) => {
      const chunks = [];
      reply.on("data", (chunk) => chunks.push(chunk)).on("end", () => resolve(JSON.parse(Buffer.concat(chunks))));
    };
    request(url, { method: "POST", agent: false, ...options }, onReply)
      .on("error", reject)
      .end(body);
  });
}

/** Signature Version 4. */
export function callAws(service, target, input, { path = "/", agent = false } = {}) {
  const body = JSON.stringify(input);
  const time = new Date().toISOString().replace(/[-:]|\.\d+/g, "");
  const scope = [time.slice(0, 8), env.AWS_REGION, service, "aws4_request"];
  const headers = {
    "content-type": "application/x-amz-json-1.1",
    host: new URL(env.AWS_ENDPOINT_URL).host,
    "x-amz-date": time,
    ...(target && { "x-amz-target": target }),
  };
  const names = Object.keys(headers).join(";");
  const canonical = [
    "POST",
    path,
    "",
    ...Object.entries(headers).map((pair) => pair.join(":")),
    "",
    names,
    sha256(body).digest("hex"),
  ];
  const text = ["AWS4-HMAC-SHA256", time, scope.join("/"), sha256(canonical.join("\n")).digest("hex")].join("\n");
  const signature = [...scope, text].reduce(hmac, `AWS4${env.AWS_SECRET_ACCESS_KEY}`).toString("hex");
  const authorization = `AWS4-HMAC-SHA256 Credential=${env.AWS_ACCESS_KEY_ID}/${scope.join("/")}, SignedHeaders=${names}, Signature=${signature}`;
  return send(env.AWS_ENDPOINT_URL + path, { headers: { ...headers, authorization }, body, agent });
}

/** A token from the broker, and the certificate and key from the secret. */
export async function getCredentials() {
  const [{ accessToken }, secret] = await Promise.all([
    callAws("lambda", undefined, {}, { path: `/2015-03-31/functions/${env.D1_BROKER_FUNCTION}/invocations` }),
    callAws("secretsmanager", "secretsmanager.GetSecretValue", { SecretId: env.D1_MTLS_SECRET_ID }),
  ]);
  return { accessToken, identity: JSON.parse(secret.SecretString) };
}

/** The shared secret of a JWE, from KMS. */
export async function derive({ PublicKey, ...input }, agent = false) {
  const members = { ...input, PublicKey: PublicKey.toString("base64") };
  const { SharedSecret } = await callAws("kms", "TrentService.DeriveSharedSecret", members, { agent });
  return Buffer.from(SharedSecret, "base64");
}
