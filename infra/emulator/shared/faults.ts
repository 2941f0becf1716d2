import { setTimeout as delay } from "node:timers/promises";
import { json, type Outgoing } from "./loopback.js";

const TARGETS = ["kms", "secretsManager", "lambda", "dynamoDb", "d1Token", "d1Api"] as const;

/** A service that can be made to fail. `d1Token` is D1's token endpoint, and `d1Api` its other routes. */
export type FaultTarget = (typeof TARGETS)[number];

/** What happens to a request instead of, or with `delayMs` alone before, its usual answer. */
export interface Fault {
  /**
   * How many requests meet the fault.
   * @default all, until it is removed
   */
  readonly times?: number | undefined;
  /** Waits this long in real time first. */
  readonly delayMs?: number | undefined;
  /** Never answers. */
  readonly hang?: boolean | undefined;
  /** Closes the connection without an answer. */
  readonly reset?: boolean | undefined;
  /** Answers with this status. */
  readonly status?: number | undefined;
  /** Answers with this AWS error, such as "ThrottlingException". The status is then 400 by default, or Lambda's own. */
  readonly errorName?: string | undefined;
  /** The headers that go with `status`. */
  readonly headers?: Readonly<Record<string, string>> | undefined;
  /** The body that goes with `status`. A function gets the request's body. With `errorName`, its message. */
  readonly body?: string | Uint8Array | ((requestBody: string) => string) | undefined;
}

/** Lambda gives its errors statuses of their own. These are the ones that Invoke commonly fails with. */
const LAMBDA_STATUSES = new Map([
  ["AccessDeniedException", 403],
  ["ResourceNotFoundException", 404],
  ["ResourceConflictException", 409],
  ["RequestTooLargeException", 413],
  ["TooManyRequestsException", 429],
  ["ThrottlingException", 429],
  ["ServiceException", 500],
  ["EC2ThrottledException", 502],
  ["ENILimitReachedException", 502],
  ["ResourceNotReadyException", 502],
]);

/** An error as the AWS JSON and REST protocols write it. */
export function awsError(name: string, message: string, status = 400): Outgoing {
  return json(status, { __type: name, message }, { "x-amzn-errortype": name });
}

/** The faults in force. Where a target has several, the oldest applies. */
export class Faults {
  readonly #active = new Set<{ readonly target: FaultTarget; readonly fault: Fault; timesLeft: number }>();

  add(target: FaultTarget, fault: Fault): () => void {
    if (!TARGETS.includes(target)) throw new TypeError(`Unknown fault target "${target}". Use ${TARGETS.join(", ")}.`);
    const entry = { target, fault, timesLeft: fault.times ?? Number.POSITIVE_INFINITY };
    this.#active.add(entry);
    return () => {
      this.#active.delete(entry);
    };
  }

  clear(): void {
    this.#active.clear();
  }

  /** What a request gets, or `undefined` if it goes on as usual. */
  async apply(target: FaultTarget, requestBody: Buffer): Promise<Outgoing | "reset" | "hang" | undefined> {
    const entry = [...this.#active].find((candidate) => candidate.target === target && candidate.timesLeft > 0);
    if (!entry) return undefined;
    entry.timesLeft--;
    const { delayMs, hang, reset, status, errorName, headers, body } = entry.fault;
    if (delayMs) await delay(delayMs, undefined, { ref: false });
    if (hang) return "hang";
    if (reset) return "reset";
    if (errorName) {
      const usualStatus = target === "lambda" ? LAMBDA_STATUSES.get(errorName) : undefined;
      return awsError(errorName, typeof body === "string" ? body : "Injected by the emulator.", status ?? usualStatus);
    }
    if (status === undefined) return undefined;
    return { status, headers, body: typeof body === "function" ? body(requestBody.toString()) : body };
  }
}
