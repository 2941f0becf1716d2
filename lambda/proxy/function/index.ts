import { metricsListener } from "../../client/call/call-report.js";
import { writeLines } from "../../core/write-lines.js";
import type { LogEntry } from "../proxy-call.js";
import { createRouter, type Router } from "../routes.js";
import { createServices } from "../services.js";
import { createHandler } from "./handler.js";

let router: Router | undefined;

function log(entry: LogEntry): void {
  writeLines(`${JSON.stringify(entry)}\n`);
  // The client counts only calls to D1, and Lambda's Errors metric never sees a failure, since nothing is thrown.
  const { route, status = 0, method = "", code, durationMs = 0, correlationId = "" } = entry;
  const { D1_METRICS, D1_BROKER_FUNCTION } = process.env;
  if (route === "d1" || status < 500 || D1_METRICS !== "true" || !D1_BROKER_FUNCTION) return;
  metricsListener(D1_BROKER_FUNCTION)({ method, code, durationMs, sends: 0, correlationId });
}

/** The Lambda function. Unlike the sidecar, it requires D1_PROXY_ALLOW. */
export const handler = createHandler(
  () => (router ??= createRouter(createServices({ D1_PROXY_ALLOW: "", ...process.env }))),
  log,
);
