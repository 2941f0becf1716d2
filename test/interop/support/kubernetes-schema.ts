// Validates manifests against Kubernetes' own schemas, with a validator that pip installs.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { runProgram } from "../../support/cli.js";
import { PYTHON, supportFile } from "./programs.js";

const VENV = resolve("node_modules/.cache/interop/kubernetes-validate");

/** Installs again if a pin has changed, or if the last install stopped halfway. */
export function installValidator() {
  const requirements = supportFile("kubernetes-requirements.txt");
  const stamp = join(VENV, "installed");
  const wanted = readFileSync(requirements, "utf8");
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === wanted) return;
  rmSync(VENV, { recursive: true, force: true });
  execFileSync(PYTHON, ["-m", "venv", VENV]);
  execFileSync(join(VENV, "bin/pip"), ["install", "--disable-pip-version-check", "--no-deps", "-r", requirements]);
  writeFileSync(stamp, wanted);
}

/** The validator's verdict on each resource. It only warns of an unknown kind, so its exit code is not enough. */
export async function validate(input, version) {
  const args = ["--strict", "--kubernetes-version", version, "-"];
  const { stdout, stderr } = await runProgram(join(VENV, "bin/kubernetes-validate"), args, { input });
  return `${stdout}${stderr}`
    .trim()
    .split("\n")
    .map((line) => /^INFO .* passed for resource (\S+)/.exec(line)?.[1] ?? line);
}

/** Reads YAML 1.1, as kubectl does. */
export function parseYaml(input) {
  const script = "import json, sys, yaml; print(json.dumps(list(yaml.safe_load_all(sys.stdin))))";
  return JSON.parse(execFileSync(join(VENV, "bin/python"), ["-c", script], { input, encoding: "utf8" }));
}
