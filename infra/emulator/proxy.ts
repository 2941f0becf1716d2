import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { builtPath } from "./shared/built-path.js";

/** The proxy must not outlive an emulator that is killed. Its standard input ends when this process does. */
const FOLLOW_PARENT = "data:text/javascript,process.stdin.on('end',()=>process.exit()).resume()";

/** Runs the built proxy with exactly these variables, and gives what its callers need. */
export async function startProxy(variables: Readonly<Record<string, string>>, log: (line: string) => void) {
  const D1_PROXY_TOKEN = randomBytes(32).toString("hex");
  const env = { ...variables, D1_PROXY_TOKEN, D1_PROXY_PORT: "0" };
  const child = spawn(process.execPath, ["--import", FOLLOW_PARENT, builtPath("proxy/index.mjs")], { env });
  const exited = once(child, "exit");
  const lines = createInterface({ input: child.stdout }).on("line", log);
  createInterface({ input: child.stderr }).on("line", log);
  const [first] = await Promise.race([once(lines, "line"), exited]);
  if (typeof first !== "string") throw new Error("The emulator's proxy did not start.");
  return {
    variables: { D1_PROXY_URL: (JSON.parse(first) as { url: string }).url, D1_PROXY_TOKEN },
    async close(): Promise<void> {
      child.kill("SIGKILL");
      await exited;
    },
  };
}
