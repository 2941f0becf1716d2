// An AWS account on MiniStack with an emulated D1, and the shells in which the manual's commands run.
import { execFile } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { afterAll, expect } from "vitest";
import { startEmulator } from "../../../infra/emulator/index.js";
import { node24 } from "../../interop/support/programs.js";
import { CLI } from "../../support/cli.js";
import { NODE_MODULES, VENV_BIN } from "./global-setup.js";
import { ACCOUNT_ID, REGION, startMiniStack } from "./ministack.js";

const ROOT_USER = { AWS_ACCESS_KEY_ID: "test", AWS_SECRET_ACCESS_KEY: "test", AWS_SESSION_TOKEN: undefined };
const ALLOW_ALL = { Version: "2012-10-17", Statement: [{ Effect: "Allow", Action: "*", Resource: "*" }] };
const TRUST_POLICY = {
  Version: "2012-10-17",
  Statement: [
    {
      Effect: "Allow",
      Action: "sts:AssumeRole",
      Principal: { AWS: `arn:aws:iam::${ACCOUNT_ID}:root`, Service: "lambda.amazonaws.com" },
    },
  ],
};

/** Gives a PATH with Lambda's Node.js and the tools. Its `npx` runs what is there, and never asks the registry. */
function createPath(home) {
  const bin = join(home, "bin");
  mkdirSync(bin);
  symlinkSync(node24(), join(bin, "node"));
  const script = (name, line) => writeFileSync(join(bin, name), `#!/bin/sh\n${line}\n`, { mode: 0o755 });
  script("npx", 'while case "$1" in -*) shift ;; *) false ;; esac; do :; done; exec "$@"');
  script("d1-token-broker", `exec node "${CLI}" "$@"`);
  return [bin, VENV_BIN, resolve("node_modules/.bin"), join(NODE_MODULES, ".bin"), process.env.PATH].join(":");
}

/** A user's shell in a folder. `env` is all that its programs see. */
function createShell(cwd, env) {
  const run = (file, args) =>
    new Promise((done) =>
      execFile(file, args, { cwd, env }, (error, stdout, stderr) =>
        done({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
      ),
    );
  async function succeed(file, args) {
    const { code, stdout, stderr } = await run(file, args);
    expect(code, `${args.join(" ")}\n${stdout}${stderr}`).toBe(0);
    return stdout;
  }
  const toText = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  return {
    cwd,
    /** Runs a script that must succeed, and gives its standard output. */
    sh: (script) => succeed("bash", ["-ec", script]),
    /** Runs a script that may fail, and gives its exit code and output. */
    attempt: (script) => run("bash", ["-ec", script]),
    /** Runs the AWS CLI: the words of `command`, and then each of `args` as one word. It gives the parsed reply. */
    aws: async (command, ...args) =>
      JSON.parse((await succeed("aws", [...command.split(" "), ...args.map(toText)])) || "{}"),
    write: (name, content) => writeFileSync(join(cwd, name), content instanceof Uint8Array ? content : toText(content)),
    read: (name) => readFileSync(join(cwd, name), "utf8"),
    with: (variables) => createShell(cwd, { ...env, ...variables }),
    /** The same shell in a new subfolder. */
    inFolder(name) {
      mkdirSync(join(cwd, name));
      return createShell(join(cwd, name), env);
    },
  };
}

/**
 * Starts an empty AWS account and an emulated D1 that knows none of its keys. Call it at the top of a test file.
 * `admin` is the shell of a role that may do everything. MiniStack checks no policy for the root user.
 */
export async function startAccount(d1Options = {}) {
  const home = mkdtempSync(join(tmpdir(), "account-"));
  // Functions find the AWS SDK here, which Lambda's runtime would supply, and apps find the CDK.
  symlinkSync(resolve("node_modules"), join(home, "node_modules"));
  const PATH = createPath(home);
  const { variables, stop } = await startMiniStack(home, PATH);
  afterAll(stop);
  const d1 = await startEmulator({ onboarded: false, cardData: true, loginTokens: true, ...d1Options });
  afterAll(() => d1.close());

  const root = createShell(home, {
    ...variables,
    ...ROOT_USER,
    ...d1.d1Env,
    PATH,
    HOME: home,
    LANG: "C.UTF-8",
    NO_COLOR: "1",
    AWS_REGION: REGION,
    AWS_DEFAULT_REGION: REGION,
    CDK_DOCKER: "false",
    CDK_VALIDATION: "false",
    CDK_DISABLE_CLI_TELEMETRY: "true",
    CDK_DISABLE_VERSION_CHECK: "true",
    npm_config_update_notifier: "false",
  });

  /** Creates a role, and gives its ARN, its credentials as variables, and a way to give it a policy. */
  async function createRole(name) {
    const { Role } = await root.aws(`iam create-role --role-name ${name} --assume-role-policy-document`, TRUST_POLICY);
    const { Credentials } = await root.aws(`sts assume-role --role-session-name test --role-arn ${Role.Arn}`);
    return {
      arn: Role.Arn,
      credentials: {
        AWS_ACCESS_KEY_ID: Credentials.AccessKeyId,
        AWS_SECRET_ACCESS_KEY: Credentials.SecretAccessKey,
        AWS_SESSION_TOKEN: Credentials.SessionToken,
      },
      putPolicy: (policyName, document) =>
        root.aws(`iam put-role-policy --role-name ${name} --policy-name ${policyName} --policy-document`, document),
    };
  }

  const administrator = await createRole("administrator");
  await administrator.putPolicy("all", ALLOW_ALL);
  return { d1, admin: root.with(administrator.credentials), createRole };
}
