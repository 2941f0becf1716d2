// Runs a function under AWS's own Lambda runtime client, in place of the emulator's.
import { execFileSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { listen } from "../../../infra/emulator/shared/loopback.js";
import { startProgram, supportFile, unpack } from "./programs.js";

const RUNTIME_CLIENT = join(unpack("aws-lambda-ric@4.0.2"), "index.mjs");
const NODE_24 = execFileSync("npx", ["--yes", "node@24", "-p", "process.execPath"], { encoding: "utf8" }).trim();

/** The X-Ray trace header that the Runtime API gives each invocation. */
export const TRACE_ID = "Root=1-67891233-abcdef012345678912345678;Sampled=1";

/** A function under AWS's own runtime client, behind a Runtime API on loopback. `invoke` is as the emulator's. */
export async function startRuntime(directory, variables) {
  const events = [];
  const pollers = [];
  const running = new Map();
  function dispatch() {
    while (events.length && pollers.length) {
      const { payload, resolve } = events.shift();
      const id = randomUUID();
      running.set(id, resolve);
      const headers = {
        "lambda-runtime-aws-request-id": id,
        "lambda-runtime-deadline-ms": Date.now() + 10_000,
        "lambda-runtime-invoked-function-arn": "arn:aws:lambda:eu-west-1:123456789012:function:f",
        "lambda-runtime-trace-id": TRACE_ID,
      };
      pollers.shift().writeHead(200, headers).end(payload);
    }
  }
  const api = await listen(
    createServer(async (request, response) => {
      const [id, outcome] = request.url.split("/").slice(-2);
      if (outcome === "next") return dispatch(pollers.push(response));
      const result = { payload: await text(request), failed: outcome === "error" };
      if (id === "init") for (const { resolve } of events.splice(0)) resolve(result);
      running.get(id)?.(result);
      response.writeHead(202).end();
    }),
  );
  onTestFinished(api.close);

  const flags = ["--no-experimental-require-module", "--no-experimental-detect-module"];
  const program = startProgram(NODE_24, [...flags, "--require", supportFile("rapid-client.cjs"), RUNTIME_CLIENT], {
    cwd: directory,
    env: {
      AWS_LAMBDA_RUNTIME_API: `127.0.0.1:${api.port}`,
      _HANDLER: "index.handler",
      LAMBDA_TASK_ROOT: directory,
      AWS_EXECUTION_ENV: "AWS_Lambda_nodejs24.x",
      AWS_LAMBDA_FUNCTION_NAME: "under-test",
      AWS_LAMBDA_FUNCTION_VERSION: "$LATEST",
      AWS_LAMBDA_FUNCTION_MEMORY_SIZE: "1024",
      AWS_LAMBDA_LOG_GROUP_NAME: "group",
      AWS_LAMBDA_LOG_STREAM_NAME: "stream",
      ...variables,
    },
  });
  const invoke = (payload) => new Promise((resolve) => dispatch(events.push({ payload, resolve })));
  return Object.assign(program, { invoke });
}
