import { generateKeyPairSync } from "node:crypto";
import { Duration, Stack } from "aws-cdk-lib";
import { Vpc } from "aws-cdk-lib/aws-ec2";
import { Role, ServicePrincipal } from "aws-cdk-lib/aws-iam";
import { Key } from "aws-cdk-lib/aws-kms";
import { Topic } from "aws-cdk-lib/aws-sns";
import { expect, test } from "vitest";
import { D1CardKeys, D1LoginKeys, D1TokenBroker } from "../../infra/cdk/index.js";
import { caller, HERE, newApp, REQUIRED } from "../support/cdk.js";

const ids = (...names) => names.map((id) => ({ id }));
const thalesKey = (kid) => ({
  kid,
  publicKey: generateKeyPairSync("ec", { namedCurve: "P-256" }).publicKey.export({ format: "pem", type: "spki" }),
});

/** The templates of a stack with all three constructs, and of a stack with their caller. */
function synthesize({ broker = (_stack) => ({}), cards = {}, login = {}, metrics = false } = {}) {
  const app = newApp();
  const [stack, callers] = ["Broker", "Callers"].map((id) => new Stack(app, id, { env: HERE }));
  const role = new Role(callers, "Role", {
    assumedBy: new ServicePrincipal("lambda.amazonaws.com"),
    roleName: "cards",
  });
  const fn = caller(callers, { role });
  new D1TokenBroker(stack, "Broker", { ...REQUIRED, ...broker(stack) }).connect(fn, { metrics });
  new D1CardKeys(stack, "CardKeys", cards).connect(fn, { decrypt: true });
  new D1LoginKeys(stack, "LoginKeys", { issuerId: "DemoBank01", audience: "a", scope: "s", ...login }).connect(fn);
  const assembly = app.synth();
  return { broker: assembly.getStackByName("Broker").template, callers: assembly.getStackByName("Callers").template };
}

/** Whether the broker's stack exports all that the callers import. CloudFormation refuses to remove an export in use. */
function importsResolve(callers, broker) {
  const exported = Object.values(broker.Outputs).map(({ Export }) => Export?.Name);
  const imported = [...JSON.stringify(callers).matchAll(/"Fn::ImportValue":"([^"]+)"/g)].map(([, name]) => name);
  expect(imported.length).toBeGreaterThan(3);
  return imported.every((name) => exported.includes(name));
}

function workingOrders(before, after) {
  return [
    importsResolve(before.callers, after.broker) && "broker first",
    importsResolve(after.callers, before.broker) && "callers first",
  ].filter(Boolean);
}

/** The stateful resources, with the properties whose change would replace it. */
function statefulResources({ broker }) {
  const kept = Object.entries(broker.Resources).filter(([, { Type }]) => /Secret$|LogGroup|Table|KMS::Key/.test(Type));
  const fixed = ["Name", "LogGroupName", "TableName", "KeySchema", "KeySpec", "KeyUsage", "MultiRegion"];
  return Object.fromEntries(kept.map(([id, { Properties }]) => [id, fixed.map((name) => Properties[name])]));
}

/** The statement that allows the caller an action. */
function allowed({ callers }, action) {
  const { Properties } = Object.values(callers.Resources).find(({ Type }) => Type === "AWS::IAM::Policy");
  return Properties.PolicyDocument.Statement.find(({ Action }) => Action === action);
}

const withBroker = (props) => ({ broker: (stack) => (typeof props === "function" ? props(stack) : props) });
const vpc = (stack) =>
  Vpc.fromVpcAttributes(stack, "Vpc", { vpcId: "vpc-1", availabilityZones: ["a"], privateSubnetIds: ["subnet-1"] });

test.each([
  ["a new signing key", withBroker({ signingKeys: ids("Next", "Initial") })],
  ["alarmTopic and dashboard", withBroker((stack) => ({ alarmTopic: new Topic(stack, "T"), dashboard: true }))],
  [
    "sharedCache and the timing props",
    withBroker({ sharedCache: true, renewBefore: Duration.minutes(10), memorySize: 512 }),
  ],
  ["vpc", withBroker((stack) => ({ vpc: vpc(stack) }))],
  ["storageKey", withBroker((stack) => ({ storageKey: new Key(stack, "Storage") }))],
  ["metrics", { metrics: true }],
  ["a new key of Thales's", { cards: { encryptionKey: thalesKey("next") } }],
])("%s can be added and removed in either deploy order", (_, change) => {
  const plain = synthesize();
  const changed = synthesize(change);
  const either = ["broker first", "callers first"];
  expect(workingOrders(plain, changed)).toEqual(either);
  expect(workingOrders(changed, plain)).toEqual(either);
  expect(statefulResources(changed)).toMatchObject(statefulResources(plain));
});

// As the manual says: to add, deploy as usual. To remove, deploy the callers first, or CloudFormation refuses.
test.each([
  ["provisionedConcurrency", withBroker({ provisionedConcurrency: 1 })],
  ["a card key", { cards: { decryptionKeys: ids("Initial", "Next") } }],
  ["a login key", { login: { signingKeys: ids("Initial", "Next") } }],
])("%s is added with the broker's stack first, and removed with the callers' first", (_, change) => {
  const plain = synthesize();
  const changed = synthesize(change);
  expect(workingOrders(plain, changed)).toEqual(["broker first"]);
  expect(workingOrders(changed, plain)).toEqual(["callers first"]);
  expect(statefulResources(changed)).toMatchObject(statefulResources(plain));
});

test("the rotations end with the callers first, and no step takes a login key from a caller that signs with it", () => {
  const step = (...names) =>
    synthesize({ cards: { decryptionKeys: ids(...names) }, login: { signingKeys: ids(...names) } });
  const added = step("Initial", "Next");
  const swapped = step("Next", "Initial");
  const done = step("Next");
  expect(workingOrders(added, swapped).length).toBe(2);
  expect(workingOrders(swapped, done)).toEqual(["callers first"]);
  const signable = (pair) => allowed(pair, "kms:Sign").Resource;
  expect(signable(swapped).toReversed()).toEqual(signable(added));
  expect(signable(swapped)[0]).toEqual(signable(done));
});

test("setting storageKey later replaces neither secret, logs nor table", () => {
  const before = synthesize(withBroker({ sharedCache: true }));
  const after = synthesize(withBroker((stack) => ({ sharedCache: true, storageKey: new Key(stack, "Storage") })));
  expect(statefulResources(after)).toMatchObject(statefulResources(before));
});

test("a caller keeps its permissions while provisionedConcurrency comes or goes, and while storageKey is replaced", () => {
  const plain = synthesize();
  const aliased = synthesize(withBroker({ provisionedConcurrency: 1 }));
  expect(allowed(plain, "lambda:InvokeFunction")).toEqual(allowed(aliased, "lambda:InvokeFunction"));

  const [first, next] = ["A", "B"].map((id) => synthesize(withBroker((stack) => ({ storageKey: new Key(stack, id) }))));
  expect(next.callers).toEqual(first.callers);
  expect(allowed(next, "kms:Decrypt").Condition).toEqual({
    StringEquals: { "kms:ViaService": "secretsmanager.eu-west-1.amazonaws.com" },
    StringLike: { "kms:EncryptionContext:SecretARN": [allowed(next, "secretsmanager:GetSecretValue").Resource] },
  });
});
