import { D1CardCipher } from "../../../lambda/card-data/index.js";
import { lambdaInvoker, readTokenReply } from "../../../lambda/client/credentials/invoke-broker.js";
import { D1Client, d1Path } from "../../../lambda/client/index.js";
import { fingerprint, tokenSha256 } from "../../../lambda/core/access-token.js";
import { D1BrokerError } from "../../../lambda/core/errors.js";
import { isRecord, parseJson } from "../../../lambda/core/untrusted-input.js";
import { controlsOf } from "../../emulator/controls.js";
import type { Emulator } from "../../emulator/emulator.js";
import type { Services } from "../../emulator/services.js";
import { builtPath } from "../../emulator/shared/built-path.js";
import type { Report } from "../report.js";

const INVOKE_TIMEOUT_MS = 30_000;
const CALLER_TIMEOUT_MS = 25_000;

/** Old enough that the scheduled refresh renews the token. */
const TOKEN_AGE_MS = 11 * 60_000;

const TITLE_WIDTH = 62;
const DURATION_WIDTH = 5;
const CLAIM_WIDTH = 8;

function expectThat(condition: boolean, expectation: string): asserts condition {
  if (!condition) {
    throw new D1BrokerError({ code: "INTERNAL", stage: "invoke", reason: `The demo expected ${expectation}.` });
  }
}

/** Registers a card and decrypts its credentials, as a caller would. It returns only the last four digits. */
async function demoCardData(emulator: Emulator) {
  const d1 = new D1Client(emulator.clientOptions);
  const cipher = new D1CardCipher(emulator.cipherOptions);
  const card = { pan: "5555555555554444", exp: "0931" };
  const path = d1Path`/banking/v2/issuers/${emulator.issuerId}/cards/${"card-2"}`;
  const startMs = performance.now();
  try {
    const body = JSON.stringify({ encryptedData: await cipher.encrypt(card) });
    const { status } = await d1.fetch(path, { method: "PUT", headers: { "content-type": "application/json" }, body });
    expectThat(status === 204, "D1 to register the card");
    const credentials = await d1.fetch(`${path}/credentials`);
    const { encryptedData } = (await credentials.json()) as { encryptedData: string };
    const { pan } = await cipher.decrypt<typeof card>(encryptedData);
    expectThat(pan === card.pan, "the credentials to hold the registered card");
    return { status, maskedPan: pan.slice(-4).padStart(pan.length, "*"), ms: Math.round(performance.now() - startMs) };
  } finally {
    d1.close();
  }
}

/** Plays the demo on running services, and stops at the first step that goes wrong. */
export async function demo(services: Services): Promise<Report> {
  const emulator = controlsOf(services);
  const invoke = async (functionName: string, event: object) => {
    const startMs = performance.now();
    const invoker = lambdaInvoker(emulator.clientOptions.lambda, functionName);
    const reply = await invoker(event, AbortSignal.timeout(INVOKE_TIMEOUT_MS));
    return { reply, ms: Math.round(performance.now() - startMs) };
  };
  const getToken = async () => {
    const { reply, ms } = await invoke(services.broker.configuration.name, {});
    const { accessToken } = readTokenReply(reply, services.now());
    return { ms, token: fingerprint({ sha256: tokenSha256(accessToken) }) };
  };

  try {
    const cold = await getToken();
    const renewal = emulator.logs.map(parseJson).find((entry) => isRecord(entry) && entry.message === "token renewed");
    const assertion = services.d1.authorization.lastAssertion;
    expectThat(isRecord(renewal) && assertion !== undefined, "the cold call to exchange an assertion");
    const { signMs, secretMs, exchangeMs } = renewal;

    const cached = await getToken();
    expectThat(
      cached.token === cold.token && emulator.counts.exchanges === 1,
      "the second call to get the cached token",
    );

    emulator.advanceTime(TOKEN_AGE_MS);
    const refresh = await invoke(services.broker.configuration.name, { action: "refresh" });
    expectThat(isRecord(refresh.reply) && refresh.reply.renewed === true, "the refresh to renew the token");

    const caller = {
      name: "example",
      directory: builtPath("example"),
      handler: "index.handler",
      timeoutMs: CALLER_TIMEOUT_MS,
    };
    services.lambda.createFunction({ ...caller, variables: services.callerVariables });
    const card = await invoke(caller.name, { issuerId: emulator.issuerId, cardId: "card-1" });
    expectThat(isRecord(card.reply) && card.reply.status === 200, "D1 to accept the card call");

    const cardData = await demoCardData(emulator);

    const { counts } = emulator;
    const heading = (title: string, ms: number) =>
      `${title.padEnd(TITLE_WIDTH)}${String(ms).padStart(DURATION_WIDTH)} ms`;
    const stage = (title: string, ms: unknown) => heading(`     ${title}`, Number(ms));
    const lines = [
      "d1-token-broker demo. This ran on the emulator: no AWS account, no real D1.",
      "",
      heading("1. Cold call, in a new execution environment", cold.ms),
      stage("KMS signs the assertion's digest", signMs),
      stage("Secrets Manager gives the certificate, at the same time", secretMs),
      stage("D1 exchanges the assertion, over mTLS", exchangeMs),
      `     header  ${JSON.stringify(assertion.header)}`,
      ...Object.entries(assertion.claims).map(([name, value]) => `     ${name.padEnd(CLAIM_WIDTH)}${value}`),
      `     token   ${cold.token} (its fingerprint; a token is never logged)`,
      heading("2. Cached call: the same token, with no signature", cached.ms),
      heading("3. Scheduled refresh, 11 minutes later: renewed", refresh.ms),
      heading("4. Card call by the example Lambda, cold, with D1Client", card.ms),
      `     GET ${emulator.requests[0]?.path}: ${card.reply.status} ${card.reply.state}`,
      heading("5. Card data, with D1CardCipher", cardData.ms),
      `     Registered as a JWE to Thales's key: ${cardData.status}`,
      `     Credentials decrypted with the key in KMS: ${cardData.maskedPan}`,
      "",
      `${counts.invocations} broker invocations, ${counts.signatures} signatures, ${counts.exchanges} exchanges.`,
    ];
    const json = {
      emulated: true,
      cold: { ...cold, signMs, secretMs, exchangeMs },
      assertion,
      cached,
      refresh,
      card,
      cardData,
      counts,
    };
    return { lines, json };
  } finally {
    await emulator.close();
  }
}
