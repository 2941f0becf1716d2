import { setTimeout as delay } from "node:timers/promises";
import { D1Client } from "../../lambda/client/index.js";
import { D1BrokerError } from "../../lambda/core/errors.js";
import type { Check, DiagnoseReply } from "../../lambda/core/protocol.js";
import { isRecord } from "../../lambda/core/untrusted-input.js";
import { type Deployment, INVOKE_TIMEOUT_MS, invokeBroker } from "./deployment.js";
import type { Report } from "./report.js";

/** A broker repeats a result for this long at most. */
const MAX_REPEAT_SECONDS = 30;
const MAX_WAITS = 2;

const STATUS_WIDTH = 9;
const NAME_WIDTH = 13;

const NOT_TESTED = "This does not test D1's card APIs. To try one, use `d1-token-broker call`.";

function isDiagnosis(reply: unknown): reply is DiagnoseReply {
  const isCheck = (check: unknown) =>
    isRecord(check) && [check.name, check.status, check.detail].every((field) => typeof field === "string");
  return isRecord(reply) && typeof reply.ok === "boolean" && Array.isArray(reply.checks) && reply.checks.every(isCheck);
}

function checkLines({ name, kid, status, detail, code, fix, correlationId }: Check): string[] {
  const indent = " ".repeat(STATUS_WIDTH + NAME_WIDTH);
  const mark = status === "failed" ? "FAILED" : status;
  const kidPrefix = kid ? `[${kid}] ` : "";
  const codeSuffix = code ? ` (${code})` : "";
  const lines = [`${mark.padEnd(STATUS_WIDTH)}${name.padEnd(NAME_WIDTH)}${kidPrefix}${detail}${codeSuffix}`];
  if (fix) lines.push(`${indent}Fix: ${fix}`);
  if (status === "failed" && correlationId) lines.push(`${indent}Correlation id: ${correlationId}`);
  return lines;
}

/** Whether card calls can go on, and with what. */
function conclusion({ serving, secretVersionId: current, checks }: DiagnoseReply): string[] {
  if (checks[0]?.status === "failed") return ["Card calls cannot go on: the broker's settings are wrong."];
  if (!serving) return ["The deployed broker is too old to say whether card calls can go on. Deploy this release."];
  const { renews, expiresAt, kid, subject, secretVersionId, doubt } = serving;
  if (!expiresAt) {
    return [
      "Card calls cannot go on: the broker can get no token and holds none. A token that a caller holds lasts 15 minutes at most.",
    ];
  }
  const fallbackNote = current && current !== secretVersionId ? ", in place of the secret's current version" : "";
  const outlook = renews
    ? "Card calls can go on."
    : `Card calls can go on only until ${expiresAt}: the broker can get no new token.`;
  return [
    doubt ? `Card calls may be failing: ${doubt}.` : outlook,
    `  Certificate: ${subject ?? "not readable"} (version ${secretVersionId ?? "unknown"}${fallbackNote})`,
    `  Signing key: ${kid ?? "unknown"}`,
    `  The cached token lasts until ${expiresAt}.`,
  ];
}

async function diagnose(deployment: Deployment): Promise<DiagnoseReply> {
  const reply = await invokeBroker(deployment, { action: "diagnose" });
  if (isDiagnosis(reply)) return reply;
  const reason = `${deployment.functionName} did not answer with a diagnosis.`;
  throw new D1BrokerError({ code: "BROKER_FAILED", stage: "invoke", reason });
}

/** A broker that names no version repeats a result whatever has become of the secret. */
function mayBeStale(reply: DiagnoseReply): reply is DiagnoseReply & { retryAfterSeconds: number } {
  const isRepeated = Boolean(reply.retryAfterSeconds);
  return reply.ok && isRepeated && !reply.secretVersionId;
}

/** The `doctor` command. The checks run inside the function, so with its role and its network. */
export async function doctor(deployment: Deployment): Promise<Report> {
  let reply = await diagnose(deployment);
  for (let waits = 0; mayBeStale(reply); waits++) {
    if (waits === MAX_WAITS) {
      const reason = "The broker only repeats earlier results, which may be older than the secret.";
      throw new D1BrokerError({ code: "RATE_LIMITED", stage: "invoke", reason, fix: "Run it again in a minute." });
    }
    const seconds = Math.min(reply.retryAfterSeconds, MAX_REPEAT_SECONDS);
    process.stderr.write(`The broker repeated an earlier result. Waiting ${seconds} s for a new one.\n`);
    await delay(seconds * 1000);
    reply = await diagnose(deployment);
  }
  const { retryAfterSeconds, checkedAt } = reply;
  const notes = retryAfterSeconds
    ? [`This repeats the result from ${checkedAt}. Run it again in ${retryAfterSeconds} s for a new one.`]
    : [];
  return {
    json: reply,
    lines: [...reply.checks.flatMap(checkLines), "", ...conclusion(reply), NOT_TESTED],
    notes,
    failed: !reply.ok,
  };
}

/** The `token` command. */
export async function token(
  { lambda, functionName }: Deployment,
  options: { readonly minValidity?: number },
): Promise<Report> {
  const client = new D1Client({ lambda, functionName, timeoutMs: INVOKE_TIMEOUT_MS });
  const reply = await client.getToken({ minValiditySeconds: options.minValidity });
  return { json: reply, lines: [reply.accessToken] };
}
