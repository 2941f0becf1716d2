import { writeLines } from "../../core/write-lines.js";
import { requestCounter } from "../metrics.js";
import type { LogEntry } from "../proxy-call.js";
import { createRouter, type Router } from "../routes.js";
import { createServices } from "../services.js";
import { createHandler } from "./handler.js";

let router: Router | undefined;

// Lambda's Errors metric never sees a failure, since nothing is thrown.
const count = requestCounter(process.env, "function");

function log(entry: LogEntry): void {
  writeLines(`${JSON.stringify(entry)}\n`);
  count(entry);
}

/** The Lambda function. Unlike the sidecar, it requires D1_PROXY_ALLOW. */
export const handler = createHandler(
  () => (router ??= createRouter(createServices({ D1_PROXY_ALLOW: "", ...process.env }))),
  log,
);
