import { writeLines } from "../../core/write-lines.js";
import { createRouter, type Router } from "../routes.js";
import { createServices } from "../services.js";
import { createHandler } from "./handler.js";

let router: Router | undefined;

/** The Lambda function. Unlike the sidecar, it requires D1_PROXY_ALLOW. */
export const handler = createHandler(
  () => (router ??= createRouter(createServices({ D1_PROXY_ALLOW: "", ...process.env }))),
  (entry) => writeLines(`${JSON.stringify(entry)}\n`),
);
