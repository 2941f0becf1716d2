import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Aspects, CfnParameter } from "aws-cdk-lib";
import { Template } from "aws-cdk-lib/assertions";
import { Platform } from "aws-cdk-lib/aws-ecr-assets";
import * as ecs from "aws-cdk-lib/aws-ecs";
import { Role, ServicePrincipal } from "aws-cdk-lib/aws-iam";
import { expect, test } from "vitest";
import { D1CardKeys, D1Proxy } from "../../../infra/cdk/index.js";
import { build, caller, otherStack, resource, statements, variables, warnings } from "../../support/cdk.js";

const image = ecs.ContainerImage.fromRegistry("cards");

function start(taskProps = {}) {
  const { app, stack, broker } = build();
  const keys = new D1CardKeys(stack, "CardKeys");
  const other = otherStack(stack);
  const taskDefinition = new ecs.FargateTaskDefinition(other, "Task", taskProps);
  const cards = taskDefinition.addContainer("Cards", { image });
  const addProxy = (props = {}, id = "D1Proxy") =>
    new D1Proxy(other, id, { taskDefinition, callers: [cards], ...props });
  const containers = () => resource(other, "Task", "AWS::ECS::TaskDefinition").Properties.ContainerDefinitions;
  return { app, stack, other, broker, keys, taskDefinition, cards, addProxy, containers };
}

const asMap = (pairs) => Object.fromEntries(pairs.map(({ Name, Value }) => [Name, Value]));

test("the sidecar is hardened, starts first, and shares a generated token with its callers alone", () => {
  const { other, broker, keys, addProxy, containers, taskDefinition } = start();
  taskDefinition.addContainer("Unrelated", { image });
  const proxy = addProxy({ port: 9000 });
  broker.connect(proxy, { metrics: true });
  keys.connect(proxy, { decrypt: true });

  const [cards, unrelated, sidecar] = containers();
  const Secrets = [{ Name: "D1_PROXY_TOKEN", ValueFrom: { Ref: expect.stringMatching(/^D1ProxyToken/) } }];
  expect(cards).toMatchObject({
    Environment: [{ Name: "D1_PROXY_URL", Value: "http://127.0.0.1:9000" }],
    DependsOn: [{ Condition: "HEALTHY", ContainerName: "D1Proxy" }],
    Secrets,
  });
  expect(unrelated.Secrets).toBeUndefined();
  expect(sidecar.PortMappings).toBeUndefined();
  expect(sidecar).toMatchObject({
    Essential: true,
    User: "1000:1000",
    ReadonlyRootFilesystem: true,
    LinuxParameters: { Capabilities: { Drop: ["ALL"] } },
    StopTimeout: 65,
    Secrets,
  });
  expect(readFileSync("dist/proxy/Dockerfile", "utf8")).toContain(
    JSON.stringify(sidecar.HealthCheck.Command.slice(1)).replaceAll(",", ", "),
  );
  expect(Object.keys(asMap(sidecar.Environment)).join(" ")).toBe(
    "D1_PROXY_PORT D1_BROKER_FUNCTION D1_MTLS_SECRET_ID D1_ENVIRONMENT D1_METRICS D1_DECRYPTION_KEYS",
  );
  expect(statements(other, "TaskTaskRole").map(({ Action }) => Action)).toEqual([
    "lambda:InvokeFunction",
    "secretsmanager:GetSecretValue",
    "kms:DeriveSharedSecret",
  ]);
  expect(resource(other, "D1Proxy", "AWS::SecretsManager::Secret").Properties.GenerateSecretString.PasswordLength).toBe(
    48,
  );
});

test("a second proxy has a port and a name of its own", () => {
  const { addProxy, containers, cards } = start();
  addProxy({ callers: [cards, cards] });
  addProxy({ port: 9000, name: "eu" }, "Second");
  const [{ Environment, Secrets }] = containers();
  expect(asMap(Environment)).toEqual({
    D1_PROXY_URL: "http://127.0.0.1:8471",
    D1_PROXY_URL_EU: "http://127.0.0.1:9000",
  });
  expect(Secrets.map(({ Name }) => Name)).toEqual(["D1_PROXY_TOKEN", "D1_PROXY_TOKEN_EU"]);
});

const imagesOf = ({ app }) =>
  Object.values(JSON.parse(readFileSync(join(app.synth().directory, "Other.assets.json"))).dockerImages);

test("the image is built for the task's processor, or is the user's own", () => {
  const arm = start({ runtimePlatform: { cpuArchitecture: ecs.CpuArchitecture.ARM64 } });
  arm.addProxy();
  expect(imagesOf(arm)).toMatchObject([{ source: { platform: "linux/arm64" } }]);
  const own = start();
  own.addProxy({ image: ecs.ContainerImage.fromRegistry("mine") });
  expect(imagesOf(own)).toEqual([]);
  expect(own.containers()[1].Image).toBe("mine");
});

test("a task on EC2 is built for the platform that it is given", () => {
  const started = start();
  const taskDefinition = new ecs.Ec2TaskDefinition(started.other, "Ec2", { networkMode: ecs.NetworkMode.AWS_VPC });
  const callers = [taskDefinition.addContainer("Cards", { image, memoryLimitMiB: 512 })];
  started.addProxy({ taskDefinition, callers, platform: Platform.LINUX_ARM64 });
  expect(imagesOf(started)).toMatchObject([{ source: { platform: "linux/arm64" } }]);
});

test("each baseImage gives an image of its own, through the Dockerfile's argument", () => {
  const started = start();
  const bases = ["mirror.example:5000/node:24.1.0-slim", `node:24-slim@sha256:${"a".repeat(64)}`];
  for (const [at, baseImage] of bases.entries())
    started.addProxy({ baseImage, port: 9000 + at, name: `n${at}` }, `P${at}`);
  expect(imagesOf(started).map(({ source }) => source.dockerBuildArgs.BASE_IMAGE)).toEqual(bases);
  expect(readFileSync("dist/proxy/Dockerfile", "utf8")).toMatch(/^ARG BASE_IMAGE=.*\nFROM \$\{BASE_IMAGE\}$/m);
});

test("allow reaches the sidecar, and a route that is not connected fails synthesis", () => {
  const allow = ["GET /banking/v1/issuers/*/cards/*", "POST /_proxy/decrypt"];
  const whole = start();
  const partial = start();
  const proxy = whole.addProxy({ allow });
  whole.broker.connect(proxy);
  whole.keys.connect(proxy, { decrypt: true });
  expect(JSON.parse(asMap(whole.containers()[1].Environment).D1_PROXY_ALLOW)).toEqual(allow);
  partial.broker.connect(partial.addProxy({ allow }));
  expect(partial.containers).toThrow(/_proxy\/decrypt", which is not connected/);
});

test("a caller whose calls may go to an HTTP proxy gets a warning, however late the variable is added", () => {
  const { other, taskDefinition, addProxy } = start();
  const url = "http://proxy.example:3128";
  const unknown = new CfnParameter(other, "Unknown").valueAsString;
  const cases = [
    [{ HTTP_PROXY: url }, "NO_PROXY"],
    [{ http_proxy: url, NO_PROXY: "localhost,127.0.0.0/8,127.0.0.10" }, "NO_PROXY"],
    [{ ALL_PROXY: unknown, NO_PROXY: "127.0.0.1", no_proxy: "localhost" }, "no_proxy"],
    [{ all_proxy: url, NO_PROXY: unknown, no_proxy: "" }, "NO_PROXY and no_proxy"],
    [{ HTTP_PROXY: url, NO_PROXY: "localhost, 127.0.0.1" }],
    [{ HTTP_PROXY: url, no_proxy: "*" }],
    [{ HTTP_PROXY: url, NO_PROXY: `${unknown},127.0.0.1` }],
    [{ HTTPS_PROXY: url, HTTP_PROXY: "" }],
  ];
  const add = (id, environment = {}) => taskDefinition.addContainer(id, { image, environment });
  const callers = cases.map(([environment], at) => add(`Case${at}`, environment));
  const [late, byAspect, bySecret] = ["Late", "ByAspect", "BySecret"].map((id) => add(id));
  const bystander = add("Bystander", { HTTP_PROXY: url });
  const proxy = addProxy({ callers: [...callers, late, byAspect, bySecret] });
  late.addEnvironment("HTTP_PROXY", url);
  bySecret.addSecret("HTTP_PROXY", ecs.Secret.fromSecretsManager(proxy.token));
  Aspects.of(other).add({ visit: (node) => node === byAspect && byAspect.addEnvironment("HTTP_PROXY", url) });

  expect(warnings(other)).toContain("in the clear");
  const lacking = ({ node }) => /127\.0\.0\.1 to (.*?) \(/.exec(node.metadata.map(({ data }) => data).join())?.[1];
  expect(callers.map(lacking)).toEqual(cases.map(([, expected]) => expected));
  expect(lacking(late)).toBe("NO_PROXY");
  expect(lacking(byAspect)).toBe("NO_PROXY");
  expect(lacking(bySecret)).toBe("NO_PROXY");
  expect(lacking(bystander)).toBeUndefined();
});

test("a container, and a role with the variables, get what a function gets", () => {
  const { other, broker, keys, cards, containers } = start();
  const role = new Role(other, "Pod", { assumedBy: new ServicePrincipal("pods.eks.amazonaws.com") });
  for (const one of [cards, caller(other)]) {
    broker.connect(one);
    keys.connect(one, { decrypt: true });
  }
  broker.grantCalls(role);
  keys.grantDecrypt(role);
  caller(other, { environment: { ...broker.variables(), ...keys.variables({ decrypt: true }) } }, "ByHand");
  Template.fromStack(other);
  for (const prefix of ["Pod", "TaskTaskRole"]) expect(statements(other, prefix)).toEqual(statements(other, "Caller"));
  for (const set of [asMap(containers()[0].Environment), variables(other, "ByHand")])
    expect(set).toEqual(variables(other, "Caller"));
});

test.each([
  [/is a role.*grantCalls.*variables\(\)/, ({ broker, taskDefinition }) => broker.connect(taskDefinition.taskRole)],
  [/is a role.*grantDecrypt/, ({ keys, taskDefinition }) => keys.connect(taskDefinition.taskRole)],
  [/pass a container/, ({ broker, taskDefinition }) => broker.connect(taskDefinition)],
  [/takes a function or a container/, ({ broker }) => broker.connect(undefined)],
  [/broker's role/, ({ keys, broker }) => keys.grantDecrypt(broker.function.role)],
  [/callers must list/, ({ addProxy }) => addProxy({ callers: [] })],
  [/reads no named variables/, ({ addProxy, broker }) => broker.connect(addProxy(), { name: "eu" })],
  [/port 8471/, ({ addProxy }) => addProxy() && addProxy({ name: "eu" }, "Second")],
  [/already connected/, ({ addProxy }) => addProxy() && addProxy({ port: 9000 }, "Second")],
  [
    /Linux/,
    () =>
      start({
        cpu: 1024,
        memoryLimitMiB: 2048,
        runtimePlatform: { operatingSystemFamily: ecs.OperatingSystemFamily.WINDOWS_SERVER_2022_CORE },
      }).addProxy(),
  ],
  [/no effect on your own image/, ({ addProxy }) => addProxy({ image, baseImage: "node:24" })],
  [/baseImage cannot be ""/, ({ addProxy }) => addProxy({ baseImage: "" })],
  [/known at synthesis/, ({ addProxy, other }) => addProxy({ baseImage: new CfnParameter(other, "B").valueAsString })],
  [/task runs on linux\/amd64/, ({ addProxy }) => addProxy({ platform: Platform.LINUX_ARM64 })],
  [/one or more routes/, ({ addProxy }) => addProxy({ allow: [] })],
  [/port cannot be 80/, ({ addProxy }) => addProxy({ port: 80 })],
  [
    /NetworkMode.AWS_VPC/,
    ({ addProxy, other }) => addProxy({ taskDefinition: new ecs.Ec2TaskDefinition(other, "Bridge") }),
  ],
])("synthesis fails with %s", (message, act) => {
  expect(() => act(start())).toThrow(message);
});
