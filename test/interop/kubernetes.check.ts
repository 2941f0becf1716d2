import { existsSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { createServer } from "node:http";
import { join, resolve } from "node:path";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { listen } from "../../infra/emulator/shared/loopback.js";
import { DEFAULT_PROXY_PORT, MAX_PROXY_CALL_MS } from "../../lambda/core/settings/proxy.js";
import { runProgram } from "../support/cli.js";
import { codeBlocks } from "../support/docs.js";
import { startStack, temporaryFolder } from "../support/stack.js";
import { STS_REPLY } from "../support/sts.js";
import { startPod } from "./support/kubelet.js";
import { installValidator, parseYaml, validate } from "./support/kubernetes-schema.js";
import { freePort, supportFile } from "./support/programs.js";

const MANIFEST = readFileSync("lambda/example/kubernetes.yaml", "utf8");
const [BUILD, STORE_VARIABLES, STORE_TOKEN] = codeBlocks("docs/kubernetes.md", "sh");
const [, OLDEST] = /Kubernetes (1\.\d+) or later/.exec(MANIFEST);
const NEWEST = "1.37";
const WAIT = { timeout: 30_000 };

const IMAGES = {
  "d1-proxy": {
    entryPoint: JSON.parse(/^ENTRYPOINT (.*)/m.exec(readFileSync("dist/proxy/Dockerfile", "utf8"))[1]),
    folders: { "/app": resolve("dist/proxy") },
  },
  service: { entryPoint: ["node", supportFile("card-service.mjs")] },
};

/** aws and jq are real. kubectl and docker only record what they are given. */
const TOOLS = `
  aws() { /usr/bin/aws --endpoint-url "$CLOUDFORMATION" "$@"; }
  kubectl() { [ "$*" = "apply --server-side --filename -" ] && jq --compact-output . >>applied; }
  docker() { echo "$@"; }
`;

beforeAll(installValidator);

async function serve(respond) {
  const { port, close } = await listen(createServer((_, response) => response.end(respond())));
  onTestFinished(close);
  return `http://127.0.0.1:${port}`;
}

/** The real template's outputs. Those with variables get the emulator's values. */
async function stackOutputs({ env }) {
  const out = temporaryFolder();
  const settings = {
    issuerId: env.D1_ISSUER_ID,
    environment: "sandbox",
    baseUrl: env.D1_BASE_URL,
    cardKeys: "true",
    loginKeys: '{"audience":"a","scope":"b","roleArns":["arn:aws:iam::123456789012:role/cards"]}',
    proxyFunction: '{"allow":["POST /_proxy/decrypt"]}',
  };
  const flags = Object.entries(settings).flatMap(([name, value]) => ["-c", `${name}=${value}`]);
  const { code, stderr } = await runProgram(process.execPath, ["dist/app/template.cjs", "--out", out, ...flags]);
  expect(code, stderr).toBe(0);
  const { Outputs } = JSON.parse(readFileSync(join(out, "template.json"), "utf8"));
  return Object.keys(Outputs).map((key) => {
    const names = JSON.stringify(Outputs[key].Value).match(/D1_\w+/g);
    return [key, names ? JSON.stringify(Object.fromEntries(names.map((name) => [name, env[name] ?? ""]))) : "text"];
  });
}

/** A shell for the page's commands, in which CloudFormation has a stack with these outputs. */
async function startShell(outputs) {
  const members = outputs.map(
    ([key, value]) => `<member><OutputKey>${key}</OutputKey><OutputValue>${value}</OutputValue></member>`,
  );
  const stacks = `<Stacks><member><Outputs>${members.join("")}</Outputs></member></Stacks>`;
  const CLOUDFORMATION = await serve(
    () => `<DescribeStacksResponse><DescribeStacksResult>${stacks}</DescribeStacksResult></DescribeStacksResponse>`,
  );
  const cwd = temporaryFolder();
  const env = { CLOUDFORMATION, STACK: "d1", IMAGE: "mine:1", AWS_DEFAULT_REGION: "eu-west-1" };
  return {
    cwd,
    sh: (script) => runProgram("bash", ["-eo", "pipefail", "-c", TOOLS + script], { cwd, env }),
    applied: () => readFileSync(join(cwd, "applied"), "utf8").split("\n").filter(Boolean),
  };
}

/** Follows the page, and starts the manifest's pod. */
async function deploy(change = (_spec) => {}) {
  const { emulator } = await startStack({ cardData: true, loginTokens: true });
  const { sh, applied } = await startShell(await stackOutputs(emulator));
  expect(await sh(STORE_VARIABLES + STORE_TOKEN)).toMatchObject({ code: 0 });
  const find = (kind, name) =>
    applied()
      .map((line) => JSON.parse(line))
      .findLast((one) => one.kind === kind && one.metadata.name === name);
  // Without it the proxy would call the real D1.
  expect(find("ConfigMap", "d1-proxy").data.D1_BASE_URL).toBe(emulator.env.D1_BASE_URL);

  const edited = MANIFEST.replaceAll(`${DEFAULT_PROXY_PORT}`, `${await freePort()}`);
  const [account, deployment] = parseYaml(edited.replace("YourIssuer", emulator.issuerId));
  const { template } = deployment.spec;
  expect(template.spec.serviceAccountName).toBe(account.metadata.name);
  change(template.spec);

  const { AWS_ENDPOINT_URL, AWS_EC2_METADATA_DISABLED } = emulator.env;
  const AWS_ENDPOINT_URL_STS = await serve(() => STS_REPLY);
  const HOME = temporaryFolder();
  const inject = () => ({ AWS_ENDPOINT_URL, AWS_ENDPOINT_URL_STS, AWS_EC2_METADATA_DISABLED, HOME });

  // A Secret stands in for the service account's token, which a real kubelet would project.
  const roleVolume = template.spec.volumes.find(({ projected }) => projected);
  const { audience, path } = roleVolume.projected.sources[0].serviceAccountToken;
  expect(audience).toBe("sts.amazonaws.com");
  roleVolume.secret = { secretName: roleVolume.name };
  const roleToken = { data: { [path]: btoa("a-service-account-token") } };
  const findWithRole = (kind, name) => (name === roleVolume.name ? roleToken : find(kind, name));
  const pod = await startPod(template, { find: findWithRole, images: IMAGES, inject });

  const outcomes = () => pod.containers.service.output.split("\n").filter(Boolean);
  async function moreCalls() {
    const before = outcomes().length;
    await expect.poll(() => outcomes().length, WAIT).toBeGreaterThan(before + 10);
  }
  await moreCalls();
  return { emulator, sh, applied, pod, outcomes, moreCalls };
}

test.each([OLDEST, NEWEST])(
  "the manifest fits the schema of Kubernetes %s, and a misspelt one does not",
  async (version) => {
    expect(await validate(MANIFEST, version)).toEqual(["serviceaccount/cards", "deployment/cards"]);
    for (const [right, wrong] of [
      ["restartPolicy", "restartPolcy"],
      ["readOnlyRootFilesystem", "readOnlyRootFileSystem"],
      ["kind: Deployment", "kind: Deploymnet"],
    ]) {
      expect((await validate(MANIFEST.replace(right, wrong), version))[1]).toContain(wrong.split(" ").at(-1));
    }
  },
);

test("the grace period covers the proxy's longest call, and its container is restricted as on ECS", () => {
  const { initContainers, containers, terminationGracePeriodSeconds } = parseYaml(MANIFEST)[1].spec.template.spec;
  const leftSeconds = terminationGracePeriodSeconds - containers[0].lifecycle.preStop.sleep.seconds;
  expect(leftSeconds * 1000).toBeGreaterThan(MAX_PROXY_CALL_MS);
  expect(initContainers[0]).toMatchObject({
    resources: { limits: { memory: "512Mi" } },
    securityContext: { runAsUser: 1000, readOnlyRootFilesystem: true, capabilities: { drop: ["ALL"] } },
  });
});

test("only the proxy gets the role, even if the service's container is renamed or another is added", () => {
  const [account, deployment] = parseYaml(MANIFEST);
  const { metadata, spec } = deployment.spec.template;
  spec.containers[0].name = "renamed";
  spec.containers.push({ name: "added", volumeMounts: [] });

  // EKS's webhook gives an annotated account's token to every container that the pod does not name as skipped.
  const isAnnotated = Boolean(account.metadata.annotations?.["eks.amazonaws.com/role-arn"]);
  const skipped = metadata.annotations?.["eks.amazonaws.com/skip-containers"]?.split(",") ?? [];
  const isInjected = ({ name }) => isAnnotated && !skipped.includes(name);
  const tokenVolumes = spec.volumes.filter(({ projected }) => projected).map(({ name }) => name);
  const mountsToken = ({ volumeMounts }) => volumeMounts.some(({ name }) => tokenVolumes.includes(name));
  const withRole = [...spec.initContainers, ...spec.containers].filter((one) => isInjected(one) || mountsToken(one));
  expect(withRole.map(({ name }) => name)).toEqual(["d1-proxy"]);
});

test("no call is lost while the pod starts, has its token rotated, and is deleted", { timeout: 120_000 }, async () => {
  const { emulator, sh, applied, pod, outcomes, moreCalls } = await deploy();
  const proxy = pod.containers["d1-proxy"];
  const isLive = () => pod.probe(proxy.container, proxy.container.livenessProbe);
  expect(await isLive()).toBe(true);

  await sh(STORE_TOKEN);
  pod.syncVolumes();
  await moreCalls();
  emulator.injectFault("d1Api", { delayMs: 300 });
  expect(await pod.delete()).toEqual([0, 0]);
  expect(await isLive()).toBe(false);

  expect(new Set(outcomes())).toEqual(new Set(["200", "SIGTERM"]));
  expect(outcomes().length - 1).toBe(2 * emulator.counts.apiCalls);
  expect(outcomes().length - outcomes().indexOf("SIGTERM")).toBeGreaterThan(24);
  expect(proxy.output).toMatch(/"d1","decrypt","login-token".*token and certificate fetched.*token file changed/s);
  expect(await validate(applied().join("\n---\n"), OLDEST)).toEqual([
    "configmap/d1-proxy",
    "secret/d1-proxy-token",
    "secret/d1-proxy-token",
  ]);
});

test("as an ordinary container, the proxy stops too early and calls are lost", { timeout: 120_000 }, async () => {
  const { pod, outcomes } = await deploy((spec) => spec.containers.push(spec.initContainers.pop()));
  await expect.poll(() => outcomes().at(-1), WAIT).toBe("200");
  const before = outcomes().length;
  await pod.delete();
  expect(outcomes().slice(before)).toContain("lost");
});

test("another stack's outputs do not empty the ConfigMap", async () => {
  const { sh, applied } = await startShell([["BucketName", "text"]]);
  expect((await sh(STORE_VARIABLES)).stderr).toContain("Wrong stack");
  expect(applied()).toEqual([]);
});

test("the page builds from the folder that has the Dockerfile", async () => {
  const { sh, cwd } = await startShell([]);
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(resolve("."), join(cwd, "node_modules/d1-token-broker"));
  const [, context] = /^build .* (\S+)$/m.exec((await sh(BUILD)).stdout);
  expect(existsSync(join(cwd, context, "Dockerfile"))).toBe(true);
});
