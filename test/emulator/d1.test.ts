import { generateKeyPairSync, sign } from "node:crypto";
import { request } from "node:https";
import { json } from "node:stream/consumers";
import { inspect } from "node:util";
import { expect, test } from "vitest";
import { MINUTE, startStack } from "../support/stack.js";

const GRANT = "urn:ietf:params:oauth:grant-type:jwt-bearer";
const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");

/** A client of the emulated D1 that shares nothing with the broker. */
async function start() {
  const stack = await startStack();
  const { cert, key, serverCa } = JSON.parse([...stack.secret.versions.values()][0]);
  const { privateKey, publicKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  stack.d1.authorization.publicKeys.set("mine", publicKey);
  const send = (path, { body = undefined, ...options }) =>
    new Promise((resolve, reject) => {
      request(stack.servers.d1Origin + path, { cert, key, ca: serverCa, agent: false, ...options }, resolve)
        .on("error", reject)
        .end(body);
    });
  function exchange({
    header = {},
    claims = {},
    life = 180,
    fields = {},
    headers = {},
    dsaEncoding = "ieee-p1363",
    ...options
  } = {}) {
    const exp = Math.floor(stack.now() / 1000) + life;
    const input = `${encode({ alg: "ES256", kid: "mine", ...header })}.${encode({ iss: "DemoBank01", sub: "DemoBank01", exp, ...claims })}`;
    const assertion = `${input}.${sign("sha256", Buffer.from(input), { key: privateKey, dsaEncoding }).toString("base64url")}`;
    const body = JSON.stringify({ grant_type: GRANT, assertion, ...fields });
    const allHeaders = { "content-type": "application/json", "x-correlation-id": "c", ...headers };
    return send("/authz/v1/oauth2/token", { method: "POST", body, headers: allHeaders, ...options });
  }
  return { ...stack, cert, send, exchange };
}

test("the token endpoint refuses each breach of Thales's rules", async () => {
  const { exchange } = await start();
  expect((await exchange({ life: 900 })).statusCode).toBe(200);
  for (const breach of [
    { dsaEncoding: "der" },
    { header: { alg: "none" } },
    { header: { kid: undefined } },
    { header: { kid: "other" } },
    { claims: { iss: "OtherBank1" } },
    { claims: { sub: undefined } },
    { claims: { exp: undefined } },
    { claims: { aud: "https://api.d1.thalescloud.io" } },
    { life: -1 },
    { life: 100.5 },
    { life: 960 },
    { fields: { grant_type: "client_credentials" } },
    { headers: { "x-correlation-id": "a b" } },
    { headers: { "content-type": "text/plain" } },
    { method: "PUT" },
  ]) {
    expect((await exchange(breach)).statusCode, inspect(breach)).toBe(400);
  }
});

test("D1 demands a client certificate with its intermediate, and TLS 1.2 will do", async () => {
  const { exchange, cert, emulator } = await start();
  await expect(exchange({ cert: undefined, key: undefined })).rejects.toThrow();
  await expect(exchange({ cert: cert.split(/(?=-----BEGIN)/)[0] })).rejects.toThrow();
  expect(emulator.counts.exchanges).toBe(0);
  expect((await exchange({ maxVersion: "TLSv1.2" })).statusCode).toBe(200);
});

test("the card routes check the token, its age, the issuer and x-user-id", async () => {
  const { exchange, send, cardPath, emulator } = await start();
  const authorization = `Bearer ${(await json(await exchange())).access_token}`;
  const status = async (path, headers) => (await send(path, { headers })).statusCode;
  expect(await status(cardPath, { authorization })).toBe(200);
  expect(await status(`${cardPath.replace("v1", "v2")}/credentials`, { authorization })).toBe(200);
  expect(await status(cardPath, {})).toBe(401);
  expect(await status(cardPath, { authorization: `${authorization}x` })).toBe(401);
  expect(await status(cardPath.replace("DemoBank01", "OtherBank1"), { authorization })).toBe(403);
  expect(await status(cardPath, { authorization, "x-user-id": "x".repeat(16) })).toBe(400);
  emulator.advanceTime(15 * MINUTE);
  expect(await status(cardPath, { authorization })).toBe(401);
});

test("a registration with no content type gets 415, as from Spring", async () => {
  const { client } = await startStack({ cardData: true });
  const body = Buffer.from('{"encryptedData":"a"}');
  const register = (headers) =>
    client().fetch("/banking/v2/issuers/DemoBank01/cards/1", { method: "PUT", headers, body });
  expect((await register({})).status).toBe(415);
  expect((await register({ "content-type": "application/json" })).status).toBe(400);
});
