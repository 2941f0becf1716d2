import type { D1ErrorCode } from "../../core/errors.js";
import { METRIC_NAMESPACE, METRIC_UNITS } from "../../core/metric-names.js";
import { writeLines } from "../../core/write-lines.js";

/** What `onCall` is told of one `fetch`. It holds no path, header or body. */
export interface D1CallReport {
  readonly method: string;
  /** D1's status, if `fetch` gave a response. */
  readonly status?: number;
  /** The error's code if `fetch` threw, or "ABORTED" if the call's own signal ended it. */
  readonly code?: D1ErrorCode | "ABORTED";
  readonly durationMs: number;
  /** How often the request was sent to D1. */
  readonly sends: number;
  readonly correlationId: string;
}

export type CallListener = (report: D1CallReport) => unknown;

/** Writes each call as one line in CloudWatch's embedded metric format, under the broker's own name. */
export function metricsListener(functionName: string): CallListener {
  const service = functionName.replace(/^.*function:/, "").replace(/:.*/, "");
  const Metrics = (["Calls", "CallFailures", "CallLatency"] as const).map((Name) => ({
    Name,
    Unit: METRIC_UNITS[Name],
  }));
  const CloudWatchMetrics = [{ Namespace: METRIC_NAMESPACE, Dimensions: [["service"]], Metrics }];
  return ({ durationMs, ...fields }) => {
    const failed = fields.status === undefined || fields.status >= 500;
    const values = { Calls: 1, CallFailures: Number(failed), CallLatency: durationMs };
    const entry = { _aws: { Timestamp: Date.now(), CloudWatchMetrics }, service, ...values, ...fields };
    writeLines(`${JSON.stringify(entry)}\n`);
  };
}

/** Calls a listener, and ignores whatever it throws or rejects with. */
export async function notify(listener: CallListener, report: D1CallReport): Promise<void> {
  try {
    await listener(report);
  } catch {
    // The call has been made, and its result must reach the caller.
  }
}
