import { cpSync, readdirSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { runProgram } from "../../support/cli.js";
import { temporaryFolder } from "../../support/stack.js";

const APP = `
const { App, Stack, aws_ecs: ecs } = require("aws-cdk-lib");
const { D1Proxy, D1TokenBroker } = require("d1-token-broker/cdk");
const app = new App({ outdir: process.argv[2] });
const stack = new Stack(app, "Test");
for (const id of ["A", "B"]) new D1TokenBroker(stack, id, { issuerId: "DemoBank01", environment: "sandbox" });
const taskDefinition = new ecs.FargateTaskDefinition(stack, "Task");
const callers = [taskDefinition.addContainer("Cards", { image: ecs.ContainerImage.fromRegistry("cards") })];
new D1Proxy(stack, "Proxy", { taskDefinition, callers });
app.synth();`;

function stagedModes(outdir) {
  const paths = readdirSync(outdir, { recursive: true }).filter((path) => /^asset\..*(\.\w+|Dockerfile)$/.test(path));
  return Object.fromEntries(paths.map((path) => [path, (statSync(join(outdir, path)).mode & 0o777).toString(8)]));
}

test("a package installed under umask 027 stages the same function and image, readable by every user", async () => {
  const cwd = temporaryFolder();
  for (const path of ["package.json", "dist/cdk", "dist/broker", "dist/proxy"])
    cpSync(path, join(cwd, path), { recursive: true });
  symlinkSync(resolve("node_modules"), join(cwd, "node_modules"));
  writeFileSync(join(cwd, "app.cjs"), APP);
  const script =
    'chmod -R u=rwX,go=rX dist && "$0" app.cjs usual && umask 027 && chmod -R o= dist && "$0" app.cjs strict';
  expect(await runProgram("sh", ["-c", script, process.execPath], { cwd })).toMatchObject({ code: 0 });

  const modes = stagedModes(join(cwd, "strict"));
  expect(Object.keys(modes).join()).toMatch(/^(?=.*\/Dockerfile)(?=.*\/chunks\/)/);
  expect(modes).toEqual(stagedModes(join(cwd, "usual")));
  expect(new Set(Object.values(modes))).toEqual(new Set(["644"]));
  expect(statSync(join(cwd, "dist/broker/index.mjs")).mode & 0o777).toBe(0o640);
});
