import { createSocket } from "node:dgram";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { runProgram } from "../support/cli.js";
import { startStack } from "../support/stack.js";
import { install, node24 } from "./support/programs.js";

const folder = install(
  "tracers",
  "@aws-lambda-powertools/tracer@2.36.0",
  "@opentelemetry/sdk-trace-node@2.12.1",
  "@opentelemetry/instrumentation-http@0.223.2",
  "@opentelemetry/instrumentation-undici@0.33.0",
);

// Each defines traced(work), which gives the spans as plain data or sends them to the test's own X-Ray daemon.
const TRACERS = {
  OpenTelemetry: `
    const { NodeTracerProvider, SimpleSpanProcessor, InMemorySpanExporter } = require("@opentelemetry/sdk-trace-node");
    const exporter = new InMemorySpanExporter();
    new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
    new (require("@opentelemetry/instrumentation-undici").UndiciInstrumentation)();
    new (require("@opentelemetry/instrumentation-http").HttpInstrumentation)();
    require("node:http");
    const traced = async (work) => (await work()) && exporter.getFinishedSpans().map(({ attributes, events }) => ({ attributes, events }));`,
  Powertools: `
    const tracer = new (require("@aws-lambda-powertools/tracer").Tracer)();
    const traced = (work) => work().then(() => new Promise((resolve) => setTimeout(resolve, 300, [])));`,
};

test.each(Object.keys(TRACERS))("%s shows the call to D1 as a span, and no span has the token", async (name) => {
  const { emulator, cardPath, servers } = await startStack();
  const segments = [];
  const daemon = createSocket("udp4", (message) => segments.push(message));
  await once(daemon.bind(0, "127.0.0.1"), "listening");
  onTestFinished(() => void daemon.close());
  const signed = [];
  servers.awsServer.on("request", ({ headers }) => signed.push(headers.authorization));
  writeFileSync(
    join(folder, "traced.cjs"),
    `${TRACERS[name]}
    globalThis.awslambda = { InvokeStore: { getXRayTraceId() {}, getTraceparent: () => "00-${"a".repeat(32)}-${"b".repeat(16)}-01" } };
    const d1 = new (require("d1-token-broker/client").D1Client)();
    traced(() => d1.fetch("${cardPath}")).then((spans) => console.log(JSON.stringify(spans)) ?? process.exit());`,
  );
  const env = {
    ...emulator.env,
    AWS_EXECUTION_ENV: "AWS_Lambda_nodejs24.x",
    AWS_LAMBDA_FUNCTION_NAME: "caller",
    AWS_LAMBDA_INITIALIZATION_TYPE: "on-demand",
    AWS_XRAY_DAEMON_ADDRESS: `127.0.0.1:${daemon.address().port}`,
    LAMBDA_TASK_ROOT: folder,
    _X_AMZN_TRACE_ID: `Root=1-6946a000-${"a".repeat(24)};Parent=${"b".repeat(16)};Sampled=1`,
  };
  const { stdout, stderr } = await runProgram(node24(), ["traced.cjs"], { cwd: folder, env });
  const spans = stdout + segments.join();
  expect(spans, stderr).toContain(cardPath);
  expect(spans).not.toContain(emulator.requests[0].headers.authorization.slice("Bearer ".length));
  expect(signed.length).toBeGreaterThan(1);
  expect(signed.filter((header) => /trace/.test(header))).toEqual([]);
});
