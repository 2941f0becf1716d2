import { D1Client } from "../../lambda/client/index.js";
import { lambdaInvoker } from "../../lambda/client/invoke-broker.js";
import { D1BrokerError } from "../../lambda/core/errors.js";
import { isRecord } from "../../lambda/core/outside-data.js";
import type { Check, DiagnoseReply } from "../../lambda/core/protocol.js";
import type { Deployment } from "./deployment.js";
import type { Report } from "./report.js";

const TIMEOUT_MS = 30_000;

function isDiagnosis(reply: unknown): reply is DiagnoseReply {
  const isCheck = (check: unknown) =>
    isRecord(check) && [check.name, check.status, check.detail].every((field) => typeof field === "string");
  return isRecord(reply) && typeof reply.ok === "boolean" && Array.isArray(reply.checks) && reply.checks.every(isCheck);
}

function checkLines({ name, kid, status, detail, code, fix, correlationId }: Check): string[] {
  const indent = " ".repeat(22);
  const mark = status === "failed" ? "FAILED" : status;
  const lines = [`${mark.padEnd(9)}${name.padEnd(13)}${kid ? `[${kid}] ` : ""}${detail}${code ? ` (${code})` : ""}`];
  if (fix) lines.push(`${indent}Fix: ${fix}`);
  if (status === "failed" && correlationId) lines.push(`${indent}Correlation id: ${correlationId}`);
  return lines;
}

/** The `doctor` command. The checks run inside the function, so with its role and its network. */
export async function doctor({ lambda, functionName }: Deployment): Promise<Report> {
  const reply = await lambdaInvoker(lambda, functionName)({ action: "diagnose" }, AbortSignal.timeout(TIMEOUT_MS));
  if (!isDiagnosis(reply)) {
    throw new D1BrokerError({
      code: "BROKER_FAILED",
      stage: "invoke",
      reason: `${functionName} did not answer with a diagnosis.`,
    });
  }
  const { retryAfterSeconds, checkedAt } = reply;
  const notes = retryAfterSeconds
    ? [`This repeats the result from ${checkedAt}. Run it again in ${retryAfterSeconds} s for a new one.`]
    : [];
  return { json: reply, lines: reply.checks.flatMap(checkLines), notes, failed: !reply.ok };
}

/** The `token` command. */
export async function token(
  { lambda, functionName }: Deployment,
  options: { readonly minValidity?: number },
): Promise<Report> {
  const client = new D1Client({ lambda, functionName, timeoutMs: TIMEOUT_MS });
  const reply = await client.getToken({ minValiditySeconds: options.minValidity });
  return { json: reply, lines: [reply.accessToken] };
}
