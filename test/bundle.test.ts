import { copyFileSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { startStack, temporaryFolder } from "./support/stack.js";

const metafile = (name) => JSON.parse(readFileSync(`dist/meta/${name}.json`, "utf8"));
const { outputs } = metafile("broker/index.mjs");
const kib = (files) => files.reduce((sum, file) => sum + outputs[file].bytes, 0) / 1024;

/** The files that are parsed and evaluated before the first request. */
function loadedAtStart(file = "dist/broker/index.mjs") {
  const imports = outputs[file].imports.filter(({ kind, external }) => kind === "import-statement" && !external);
  return [...new Set([file, ...imports.flatMap(({ path }) => loadedAtStart(path))])];
}

test("the broker stays within its size budget", () => {
  expect(kib(loadedAtStart())).toBeLessThan(700);
  expect(kib(Object.keys(outputs))).toBeLessThan(940);
});

test.each(["client-dynamodb", "diagnose.ts", "proxy-tunnel.ts", "identity/formats/"])(
  "%s is bundled, but not loaded for a plain token",
  (name) => {
    const holders = Object.keys(outputs).filter((file) =>
      Object.keys(outputs[file].inputs).some((input) => input.includes(name)),
    );
    expect(holders).not.toEqual([]);
    expect(loadedAtStart().filter((file) => holders.includes(file))).toEqual([]);
  },
);

test("the client loads no SDK and no card or login code, and the card code no client", () => {
  const output = (name) => Object.values(metafile(name).outputs)[0];
  const client = output("client/index.mjs");
  const cardData = output("card-data/index.mjs");
  const eager = [client, cardData].flatMap(({ imports }) => imports.filter(({ kind }) => kind === "import-statement"));
  expect(eager.map(({ path }) => path).filter((path) => !path.startsWith("node:"))).toEqual([]);
  expect(Object.keys(client.inputs).filter((path) => /card-data|login-token|jose/.test(path))).toEqual([]);
  expect(Object.keys(cardData.inputs).filter((path) => /lambda\/client|undici/.test(path))).toEqual([]);
});

test("an error of one entry point is an instance of the other's class", async () => {
  const client = await import("../dist/client/index.mjs");
  const cardData = await import("../dist/card-data/index.mjs");
  const error = await new cardData.D1CardCipher({ env: {} }).encrypt({}).catch((thrown) => thrown);
  class Own extends client.D1BrokerError {}
  expect(error).toBeInstanceOf(client.D1BrokerError);
  expect(new Error()).not.toBeInstanceOf(client.D1BrokerError);
  expect(error).not.toBeInstanceOf(Own);
  expect(new Own(error)).toBeInstanceOf(Own);
});

test("the CycloneDX list beside the broker names what is bundled, at the locked versions", () => {
  const { bomFormat, components } = JSON.parse(readFileSync("dist/broker/bom.cdx.json", "utf8"));
  const { packages } = JSON.parse(readFileSync("package-lock.json", "utf8"));
  const purl = (name) => `pkg:npm/${name.replace("@", "%40")}@${packages[`node_modules/${name}`].version}`;
  const bundled = ["undici", "asn1js", "@aws-sdk/client-kms", "@aws-lambda-powertools/logger"];
  expect(bomFormat).toBe("CycloneDX");
  expect(components.map((one) => one.purl)).toEqual(expect.arrayContaining(bundled.map(purl)));
});

test("index.cjs is the whole function in one file", async () => {
  const { invoke, redeploy } = await startStack();
  const directory = temporaryFolder();
  copyFileSync("dist/broker/index.cjs", join(directory, "index.cjs"));
  await redeploy({}, { directory });
  expect((await invoke()).tokenType).toBe("Bearer");
  expect((await invoke({ action: "diagnose" })).ok).toBe(true);
});

const sources = [
  "broker/index.mjs",
  "example/index.mjs",
  "proxy/index.mjs",
  "proxy-function/index.mjs",
  "app/index.cjs",
  "cli/index.cjs",
]
  .flatMap((name) => Object.entries(metafile(name).inputs))
  .filter(([file]) => /^(lambda|infra)\//.test(file));

/** What is left of a graph once everything that leads to no cycle is taken away. */
function cycles(edges) {
  const graph = new Map();
  for (const [from, to] of edges) if (from !== to) graph.set(from, [...(graph.get(from) ?? []), to]);
  for (let removed = true; removed; ) {
    const leaves = [...graph].filter(([, targets]) => !targets.some((target) => graph.has(target)));
    removed = leaves.filter(([node]) => graph.delete(node)).length > 0;
  }
  return [...graph.keys()];
}

const edges = sources.flatMap(([file, { imports }]) => imports.map(({ path }) => [file, path]));

test("no module imports itself by way of others", () => {
  expect(cycles(edges)).toEqual([]);
});

test("imports between folders run one way", () => {
  // The other forms of an identity are a part of their parent that is loaded late.
  const folderOf = (file) => dirname(file).replace(/\/(formats|table|cert|keys|local)$/, "");
  expect(cycles(edges.map((edge) => edge.map(folderOf)))).toEqual([]);
});

test("the other forms of an identity are reached through their one entry", () => {
  const outside = sources.filter(([file]) => !file.includes("/formats/"));
  const reached = outside.flatMap(([, { imports }]) => imports.map(({ path }) => path));
  expect([...new Set(reached.filter((path) => path.includes("/formats/")))]).toEqual([
    "lambda/core/identity/formats/index.ts",
  ]);
});

const CORE_FILES = sources.map(([file]) => file).filter((file) => dirname(file) === "lambda/core");
const inCore = (...folders) => [...CORE_FILES, ...folders.map((name) => `lambda/core/${name}/`)];

test("each folder imports only what the architecture allows", () => {
  const allowed = {
    "lambda/core/settings": CORE_FILES,
    "lambda/core/async": ["lambda/core/errors.ts"],
    "lambda/core/network": inCore("settings", "async"),
    "lambda/core/aws": inCore("async", "network"),
    "lambda/core/identity": inCore("async", "aws"),
    "lambda/core/mtls": inCore("async", "network", "identity"),
    "lambda/core/signing": inCore("aws"),
    "lambda/core": [],
    "lambda/broker/oauth": ["lambda/core", "lambda/broker/shared"],
    "lambda/broker/cache": ["lambda/core", "lambda/broker/shared"],
    "lambda/broker": ["lambda/core"],
    "lambda/client": ["lambda/core"],
    "lambda/card-data": ["lambda/core"],
    "lambda/example": ["lambda/client", "lambda/card-data"],
    "lambda/login-token": ["lambda/core"],
    "lambda/proxy": ["lambda/core", "lambda/client", "lambda/card-data", "lambda/login-token"],
    "infra/cdk": ["lambda/core"],
    "infra/cli": [
      "lambda/core",
      "lambda/client",
      "lambda/card-data",
      "lambda/login-token",
      "lambda/proxy",
      "infra/emulator",
    ],
    // No signing or conversion code is shared, so a mistake in the broker cannot cancel itself out.
    "infra/emulator": ["lambda/core/environments.ts", "lambda/core/untrusted-input.ts", "lambda/core/settings"],
  };
  const breaches = sources.flatMap(([file, { imports }]) => {
    const folder = Object.keys(allowed).find((prefix) => file.startsWith(prefix));
    const own = imports.map(({ path }) => path).filter((path) => /^(lambda|infra)\//.test(path));
    return own
      .filter((path) => ![folder, ...allowed[folder]].some((prefix) => path.startsWith(prefix)))
      .map((path) => `${file}: ${path}`);
  });
  expect(sources.length).toBeGreaterThan(50);
  expect(breaches).toEqual([]);
});
