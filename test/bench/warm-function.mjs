// Warm calls, interleaved: the proxy function's handler, the same behind the emulator's Invoke, and D1Client.
import { InvokeCommand, LambdaClient } from "@aws-sdk/client-lambda";
import { D1Client } from "d1-token-broker/client";
import { handler as proxy } from "../../dist/proxy-function/index.mjs";
import { batch, interleave } from "./statistics.mjs";

const event = { method: "GET", path: `/banking/v1/issuers/${process.env.D1_ISSUER_ID}/cards/card-1` };
const d1 = new D1Client();
const lambda = new LambdaClient();

const timed = (call) =>
  batch(100, async () => {
    if (JSON.parse(await call()).state !== "ACTIVE") throw new Error("D1 did not answer with the card.");
  });

export async function handler(_, context) {
  const invoke = () => lambda.send(new InvokeCommand({ FunctionName: "proxy", Payload: JSON.stringify(event) }));
  const contenders = {
    handler: timed(async () => (await proxy(event, context)).body),
    "through Invoke": timed(async () => JSON.parse((await invoke()).Payload.transformToString()).body),
    "D1Client.fetch": timed(async () => (await d1.fetch(event.path)).text()),
  };
  await interleave(5, contenders);
  return { state: "ACTIVE", results: await interleave(21, contenders) };
}
