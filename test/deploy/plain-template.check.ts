// One stack's life, from its first deploy to its deletion. Each test goes on from the one before.
import { resolve } from "node:path";
import { expect, test } from "vitest";
import { codeBlocks } from "../support/docs.js";
import { MINUTE } from "../support/stack.js";
import { startAccount } from "./support/account.js";
import { createTemplateProject, STACK_NAME } from "./support/plain-template.js";
import { invoke, onboard } from "./support/stack.js";

// The schedule fires every 2 minutes. With these, it renews a token that is 40 s old, long before the token ends.
const TOKEN_LIFE_SECONDS = 300;
const SETTINGS = { renewBeforeSeconds: 780 };
const TWO_FIRINGS_MS = 4.5 * MINUTE;
const ACTIVE = { status: 200, state: "ACTIVE" };

const account = await startAccount({ tokenLifeSeconds: TOKEN_LIFE_SECONDS });
const { d1 } = account;
const deploy = await createTemplateProject(account);
let stack = await deploy(SETTINGS);

// The example caller, outside the stack and set up from its outputs.
const callerRole = await account.createRole("caller");
await callerRole.putPolicy("d1", stack.output("CallerPolicy"));
await stack.shell.sh(`python -m zipfile -c caller.zip "${resolve("dist/example")}"/*`);
await stack.shell.aws(
  `lambda create-function --function-name caller --role ${callerRole.arn} --runtime nodejs24.x --timeout 25`,
  ...["--handler", "index.handler", "--zip-file", "fileb://caller.zip"],
  ...["--environment", { Variables: JSON.parse(stack.output("CallerVariables")) }],
);

const readCard = () => invoke(stack.shell, "caller", { issuerId: d1.issuerId, cardId: "card-1" });
const token = () => stack.shell.sh("npx d1-token-broker token");

test("the onboarding page's commands lead to a card call, from a shell and from a deployed function", async () => {
  expect(await onboard(stack)).toMatch(/Proven.*\{"cardId":"card-1","state":"ACTIVE"\}/s);
  expect(await readCard()).toEqual(ACTIVE);
  expect(d1.requests.map(({ clientName }) => clientName)).toEqual(["sandbox/YourIssuer", "sandbox/YourIssuer"]);
});

test("the schedule renews the token while nobody calls", async () => {
  const before = await token();
  const { exchanges } = d1.counts;
  await expect.poll(() => d1.counts.exchanges, { timeout: TWO_FIRINGS_MS, interval: 500 }).toBe(exchanges + 1);
  const [logGroup] = Object.values(stack.resources("AWS::Logs::LogGroup"));
  const log = () => stack.shell.sh(`aws logs filter-log-events --log-group-name ${logGroup} --output text`);
  await expect.poll(log, { timeout: MINUTE }).toContain("ScheduledRefreshes");
  expect(await token()).not.toBe(before);
  expect(await log()).not.toContain(before.trim());
  expect(d1.counts.exchanges).toBe(exchanges + 1);
});

test("the runbook rotates the signing key, and a new token works after every step", async () => {
  const steps = codeBlocks("docs/operations.md", "sh").filter((block) => block.includes("rehearse"));
  expect(steps).toHaveLength(3);
  stack.shell.write("state", "");
  for (const step of steps) {
    // A real deploy takes the place of `rehearse deploy-keys`.
    const [before, ids, after = ""] = step.split(/^.*rehearse deploy-keys (\S+).*\n/m);
    await stack.shell.sh(`. ./state\n${before}\necho "OLD_KID=$OLD_KID" > state`);
    if (ids) stack = await deploy({ ...SETTINGS, signingKeys: ids.split(",") });
    await stack.shell.sh(`. ./state\n${after}`);
    if (ids) d1.revokeTokens();
    expect(await readCard()).toEqual(ACTIVE);
  }
  const kids = (await stack.shell.sh("npx d1-token-broker public-key")).match(/(?<=^kid: ).*/gm);
  expect(kids).toHaveLength(1);
  expect(stack.shell.read("state")).not.toContain(kids[0]);
});

test("with sharedCache added, a broker that starts cold takes the token from the table", async () => {
  const settings = { ...SETTINGS, signingKeys: ["Next"], sharedCache: true };
  stack = await deploy(settings);
  const before = await token();
  // With the token endpoint down, only the table can supply a token.
  const endFault = d1.injectFault("d1Token", { status: 503 });
  // A changed variable forces the cold start. On MiniStack, a changed description does not.
  stack = await deploy({ ...settings, renewBeforeSeconds: 450 });
  expect(await token().finally(endFault)).toBe(before);
  expect(await readCard()).toEqual(ACTIVE);
});

test("deleting the stack removes the broker, and retains the keys and the secret", async () => {
  const { shell, output } = stack;
  const readSecret = () =>
    shell.aws(`secretsmanager get-secret-value --query VersionId --secret-id ${output("BrokerSecretId")}`);
  const secret = await readSecret();
  await shell.aws(`cloudformation delete-stack --stack-name ${STACK_NAME}`);
  const describe = async () =>
    (await shell.attempt(`aws cloudformation describe-stacks --stack-name ${STACK_NAME}`)).stderr;
  await expect.poll(describe, { timeout: MINUTE }).toContain("does not exist");
  expect(await shell.aws("lambda list-functions --query Functions[].FunctionName")).toEqual(["caller"]);

  const oldKid = shell.read("state").trim().replace("OLD_KID=", "");
  for (const key of [oldKid, ...Object.values(stack.resources("AWS::KMS::Key"))]) {
    expect((await shell.aws(`kms describe-key --key-id ${key}`)).KeyMetadata.KeyState).toBe("Enabled");
  }
  expect(await readSecret()).toBe(secret);
  const groups = await shell.aws("logs describe-log-groups --query logGroups[].logGroupName");
  expect(groups).toContain(Object.values(stack.resources("AWS::Logs::LogGroup"))[0]);
  expect((await shell.aws("scheduler list-schedules")).Schedules).toEqual([]);
});
