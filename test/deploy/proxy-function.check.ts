import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { startAccount } from "./support/account.js";
import { bootstrap, createCdkProject } from "./support/cdk-project.js";
import { example, onboard } from "./support/stack.js";

/** The example, and an event with which it tries to read the secret with its own role. */
const CALLER = `${readFileSync("lambda/example/get_cvv.py", "utf8")}

get_cvv = handler


def handler(event, context):
    if "secretId" not in event:
        return get_cvv(event, context)
    secrets = boto3.client("secretsmanager", endpoint_url=os.environ["AWS_ENDPOINT_URL"])
    return secrets.get_secret_value(SecretId=event["secretId"], VersionStage="AWSCURRENT")["Name"]
`;

const account = await startAccount({ issuerId: "YourIssuer" });
await bootstrap(account);

test("a Python function gets a CVV through the proxy function, and its role cannot read the secret", async () => {
  const app = example("docs/proxy-function.md", "ts", "// app.ts")
    .replace('environment: "sandbox"', `$&, baseUrl: "${account.d1.d1Env.D1_BASE_URL}"`)
    .replace(/Code.fromAsset\(".*?"\)/, 'Code.fromAsset(".", { exclude: ["*", "!get_cvv.py"] })');
  const stack = await createCdkProject(account, "Cards", { "app.ts": app, "get_cvv.py": CALLER }).deploy("Cards");
  await onboard(stack);

  expect(await stack.invoke("Cvv", { cardId: "card-1" })).toEqual({ cvv: expect.stringMatching(/^\d{3}$/) });
  expect((await stack.invoke("Cvv", { secretId: stack.output("BrokerSecretId") })).errorMessage).toContain(
    "AccessDenied",
  );
  const path = "/banking/v1/issuers/YourIssuer/cards/card-1";
  expect((await stack.invoke("D1Function", { method: "GET", path })).status).toBe(403);
});
