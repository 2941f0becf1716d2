import { PutItemCommand, ScanCommand } from "@aws-sdk/client-dynamodb";
import { expect, onTestFinished, test } from "vitest";
import { tokenSha256 } from "../../lambda/core/access-token.js";
import { startDynalite } from "../support/dynalite.mjs";
import { failure, startStack, times } from "../support/stack.js";

async function startFleet() {
  const table = await startDynalite();
  onTestFinished(table.close);
  const stack = await startStack({ brokerVariables: table.variables });
  /** Separate processes that have loaded the bundle and hold no token. */
  async function coldEnvironments(count) {
    const environments = times(count, () => stack.broker.startEnvironment());
    await Promise.all(environments.map(({ ready }) => ready));
    return environments;
  }
  async function invokeAll(environments, event = {}) {
    const results = await Promise.all(environments.map((one) => one.invoke(JSON.stringify(event), 10_000, () => 0)));
    return results.map(({ payload }) => JSON.parse(payload));
  }
  return { ...stack, table, coldEnvironments, invokeAll };
}

const distinct = (replies) => [...new Set(replies.map((reply) => reply.accessToken))];

test("ten cold processes make one exchange, and ten reports of that token one more", async () => {
  const { coldEnvironments, invokeAll, emulator } = await startFleet();
  const environments = await coldEnvironments(10);
  const first = distinct(await invokeAll(environments));
  expect(first).toEqual([expect.any(String)]);
  expect(emulator.counts.exchanges).toBe(1);

  const second = distinct(await invokeAll(environments, { rejectedTokenSha256: tokenSha256(first[0]) }));
  expect(second).toEqual([expect.any(String)]);
  expect(emulator.counts.exchanges).toBe(2);
  expect(second).not.toEqual(first);
});

test("back-off is shared", async () => {
  const { coldEnvironments, invokeAll, emulator } = await startFleet();
  emulator.injectFault("d1Token", { status: 400, headers: { "retry-after": "60" } });
  const replies = await invokeAll(await coldEnvironments(8));
  expect(replies.map(({ errorMessage }) => JSON.parse(errorMessage).code)).toEqual(times(8, () => "D1_REFUSED"));
  expect(emulator.counts.signatures).toBe(1);
});

test("when the renewer is killed mid-lease, one other takes over within its invocation", async () => {
  const { coldEnvironments, invokeAll, emulator } = await startFleet();
  const [renewer, ...others] = await coldEnvironments(5);
  emulator.injectFault("d1Token", { hang: true, times: 1 });
  void invokeAll([renewer]);
  await expect.poll(() => emulator.counts.exchanges).toBe(1);
  await renewer.kill();
  expect(distinct(await invokeAll(others))).toEqual([expect.any(String)]);
  expect(emulator.counts.exchanges).toBe(2);
});

test("a renewer that outlasts its lease does not replace the newer token of the one that took over", async () => {
  const { coldEnvironments, invokeAll, emulator } = await startFleet();
  const [slow, quick, reader] = await coldEnvironments(3);
  emulator.injectFault("d1Token", { hang: true, times: 1 });
  emulator.injectFault("d1Token", { delayMs: 2700, times: 1 });
  const late = invokeAll([slow]);
  await expect.poll(() => emulator.counts.exchanges).toBe(2);
  const newer = distinct(await invokeAll([quick]));
  expect(distinct(await late)).toEqual([expect.not.stringMatching(newer[0])]);
  expect(distinct(await invokeAll([reader]))).toEqual(newer);
});

test.each([
  ["of the wrong types", { content: { N: "1" }, revision: { N: "7" } }],
  ["with no revision", { content: { S: "{" } }],
])("an item %s costs no token, and is mended", async (_, attributes) => {
  const { invoke, table, emulator, metric } = await startFleet();
  await invoke();
  const [{ id }] = (await table.client.send(new ScanCommand({ TableName: table.name }))).Items;
  await table.client.send(new PutItemCommand({ TableName: table.name, Item: { id, ...attributes } }));
  await emulator.recycleBroker();
  const token = await invoke();
  await emulator.recycleBroker();
  expect(await invoke()).toEqual(token);
  expect(metric("SharedCacheFailures")).toEqual([1]);
});

test("a missing or hanging table costs no token", async () => {
  const { invoke, redeploy, metric, table } = await startFleet();
  await redeploy({ D1_TOKEN_TABLE: "missing" });
  expect((await invoke()).tokenType).toBe("Bearer");
  table.server.removeAllListeners("request");
  await redeploy(table.variables);
  expect((await invoke()).tokenType).toBe("Bearer");
  expect(metric("SharedCacheFailures")).toEqual([1, 1]);
});

test("another identity in the same table does not get this one's token", async () => {
  const { invoke, redeploy } = await startFleet();
  await invoke();
  await redeploy({ D1_ISSUER_ID: "OtherBank1" });
  expect((await failure(invoke())).code).toBe("D1_REFUSED");
});
