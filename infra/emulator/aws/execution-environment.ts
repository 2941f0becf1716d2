import { type ChildProcess, fork } from "node:child_process";
import { randomUUID } from "node:crypto";
import { builtPath } from "../shared/built-path.js";
import type { InvokeMessage, RuntimeMessage } from "./runtime-messages.js";

export interface FunctionCode {
  readonly directory: string;
  /** As in Lambda's configuration: "index.handler". */
  readonly handler: string;
  /** The process's whole environment. Nothing is inherited, so real credentials cannot reach it. */
  readonly variables: Readonly<Record<string, string>>;
}

export interface InvokeResult {
  readonly payload: string;
  readonly failed: boolean;
}

/** Lambda's Node.js 22 and 24 run with both turned off. */
const LAMBDA_FLAGS = ["--no-experimental-require-module", "--no-experimental-detect-module"];

/** One process, which serves one invocation at a time. */
export class ExecutionEnvironment {
  /** Settles once the handler is loaded, or the process has gone. */
  readonly ready: Promise<void>;
  readonly exited: Promise<void>;
  busy = false;
  alive = true;
  readonly #child: ChildProcess;
  #settle?: (result: InvokeResult) => void;

  constructor({ directory, handler, variables }: FunctionCode, log: (line: string) => void) {
    const logLines = (text: string) => text.split("\n").filter(Boolean).forEach(log);
    const child = fork(builtPath("emulator/runtime.cjs"), {
      cwd: directory,
      env: { ...variables, _HANDLER: handler },
      execArgv: LAMBDA_FLAGS,
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    this.#child = child;
    child.stderr?.on("data", (chunk: Buffer) => logLines(chunk.toString()));
    const ended = new Promise<void>((resolve) => {
      child.on("exit", () => resolve());
      child.on("error", () => resolve());
    });
    this.exited = ended.then(() => {
      this.alive = false;
      this.#fail("Runtime.ExitError", "Runtime exited without providing a reason");
    });
    this.ready = new Promise((resolve) => {
      this.exited.then(resolve);
      child.on("message", (message: RuntimeMessage) => {
        if (message.type === "ready") resolve();
        else if (message.type === "log") logLines(message.text);
        else this.#settle?.(message);
      });
    });
  }

  /** As on Lambda, the timeout starts after initialisation, and running out of it ends the process. */
  async invoke(payload: string, timeoutMs: number, clockOffsetMs: () => number): Promise<InvokeResult> {
    this.busy = true;
    const result = new Promise<InvokeResult>((resolve) => {
      this.#settle = resolve;
    });
    await this.ready;
    const timer = setTimeout(() => {
      this.#fail("Sandbox.Timedout", `Task timed out after ${(timeoutMs / 1000).toFixed(2)} seconds`);
      this.kill();
    }, timeoutMs);
    const message: InvokeMessage = { requestId: randomUUID(), payload, timeoutMs, clockOffsetMs: clockOffsetMs() };
    if (this.alive) this.#child.send(message);
    return result.finally(() => {
      clearTimeout(timer);
      this.busy = false;
    });
  }

  kill(): Promise<void> {
    this.alive = false;
    this.#child.kill("SIGKILL");
    return this.exited;
  }

  #fail(errorType: string, errorMessage: string): void {
    this.#settle?.({ payload: JSON.stringify({ errorType, errorMessage }), failed: true });
  }
}
