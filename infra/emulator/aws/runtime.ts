// The process of one execution environment: it loads a handler the way Lambda's Node.js runtime does.
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import type { InvokeMessage, RuntimeMessage } from "./runtime-messages.js";

type Handler = (event: unknown, context: object) => unknown;

function send(message: RuntimeMessage): void {
  process.send?.(message);
}

function sendError(error: unknown): void {
  // Lambda passes on these three fields and nothing else.
  const { name, message, stack = "" } = error instanceof Error ? error : new Error(String(error));
  const payload = JSON.stringify({ errorType: name, errorMessage: message, trace: stack.split("\n") });
  send({ type: "log", text: `Invoke Error ${payload}\n` });
  send({ type: "result", payload, failed: true });
}

async function loadHandler(): Promise<Handler> {
  const [file = "", name = ""] = (process.env._HANDLER ?? "").split(".");
  const path = [".js", ".mjs", ".cjs"].map((extension) => join(process.cwd(), file + extension)).find(existsSync);
  if (!path) throw Object.assign(new Error(`Cannot find module '${file}'`), { name: "Runtime.ImportModuleError" });
  const exported = path.endsWith(".mjs") ? await import(pathToFileURL(path).href) : createRequire(path)(path);
  if (typeof exported[name] === "function") return exported[name];
  throw Object.assign(new Error(`${file}.${name} is not exported`), { name: "Runtime.HandlerNotFound" });
}

let clockOffsetMs = 0;
const realNow = Date.now;
Date.now = () => realNow() + clockOffsetMs;

for (const stream of [process.stdout, process.stderr]) {
  stream.write = (chunk: string | Uint8Array) => {
    send({ type: "log", text: Buffer.from(chunk).toString() });
    return true;
  };
}

const loading = loadHandler();
const ready = () => send({ type: "ready" });
loading.then(ready, ready);

process.on("disconnect", () => process.exit());
process.on("message", async (message: InvokeMessage) => {
  clockOffsetMs = message.clockOffsetMs;
  const deadlineMs = Date.now() + message.timeoutMs;
  const context = {
    awsRequestId: message.requestId,
    functionName: process.env.AWS_LAMBDA_FUNCTION_NAME,
    getRemainingTimeInMillis: () => deadlineMs - Date.now(),
  };
  try {
    const handler = await loading;
    const result = await handler(JSON.parse(message.payload), context);
    send({ type: "result", payload: JSON.stringify(result ?? null), failed: false });
  } catch (error) {
    sendError(error);
  }
});
