// A reference: the same three requests on Node's own modules alone, with no checks, logs or retries.
import { createHash, createHmac, randomUUID } from "node:crypto";
import { request } from "node:https";
import { signingInput, TOKEN_URL, toHalf, tokenForm } from "./token-request.mjs";

const { env } = process;
const sha256 = (text) => createHash("sha256").update(text);
const hmac = (key, text) => createHmac("sha256", key).update(text).digest();

function post(url, { body, ...options }) {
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
function callAws(service, target, input) {
  const body = JSON.stringify(input);
  const time = new Date().toISOString().replace(/[-:]|\.\d+/g, "");
  const scope = [time.slice(0, 8), env.AWS_REGION, service, "aws4_request"];
  const headers = {
    "content-type": "application/x-amz-json-1.1",
    host: new URL(env.AWS_ENDPOINT_URL).host,
    "x-amz-date": time,
    "x-amz-target": target,
  };
  const names = Object.keys(headers).join(";");
  const canonical = [
    "POST",
    "/",
    "",
    ...Object.entries(headers).map((pair) => pair.join(":")),
    "",
    names,
    sha256(body).digest("hex"),
  ];
  const text = ["AWS4-HMAC-SHA256", time, scope.join("/"), sha256(canonical.join("\n")).digest("hex")].join("\n");
  const signature = [...scope, text].reduce(hmac, `AWS4${env.AWS_SECRET_ACCESS_KEY}`).toString("hex");
  const authorization = `AWS4-HMAC-SHA256 Credential=${env.AWS_ACCESS_KEY_ID}/${scope.join("/")}, SignedHeaders=${names}, Signature=${signature}`;
  return post(env.AWS_ENDPOINT_URL, { headers: { ...headers, authorization }, body });
}

let held;

export async function handler() {
  if (held?.expiresAtMs > Date.now() + 60_000) return held;
  const { input, keyArn } = signingInput();
  const Message = sha256(input).digest("base64");
  const [signed, secret] = await Promise.all([
    callAws("kms", "TrentService.Sign", {
      KeyId: keyArn,
      Message,
      MessageType: "DIGEST",
      SigningAlgorithm: "ECDSA_SHA_256",
    }),
    callAws("secretsmanager", "secretsmanager.GetSecretValue", { SecretId: env.D1_MTLS_SECRET_ID }),
  ]);
  const der = Buffer.from(signed.Signature, "base64");
  const halves = [der.subarray(4, 4 + der[3]), der.subarray(6 + der[3])].map(toHalf);
  const token = await post(TOKEN_URL, {
    ...JSON.parse(secret.SecretString),
    ...tokenForm(input, halves, randomUUID()),
  });
  held = { accessToken: token.access_token, expiresAtMs: Date.now() + token.expires_in * 1000 };
  return held;
}
