import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { request } from "node:http";
import { connect } from "node:net";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";

export const PROXY = resolve("dist/proxy/index.mjs");
export const TOKEN = randomBytes(24).toString("hex");

/** Runs the built proxy with these variables alone. `send` makes a request exactly as it is given. */
export async function runProxy(variables, { args = [PROXY], ...options } = {}) {
  const env = { D1_PROXY_TOKEN: TOKEN, D1_PROXY_PORT: "0", ...variables };
  const child = spawn(process.execPath, args, { env, stdio: ["ignore", "pipe", "inherit"], ...options });
  onTestFinished(() => void child.kill("SIGKILL"));
  const entries = [];
  const lines = createInterface({ input: child.stdout }).on("line", (line) => entries.push(JSON.parse(line)));
  await once(lines, "line");
  const { url } = entries.shift();
  const { port } = new URL(url);

  async function send(path, { method = "GET", headers = {}, body = undefined } = {}) {
    const all = { authorization: `Bearer ${TOKEN}`, ...headers };
    const sending = request({ host: "127.0.0.1", port, path, method, headers: all, agent: false });
    const [response] = await once(sending.on("error", () => {}).end(body), "response");
    const content = await text(response);
    const json = /json/.test(response.headers["content-type"]) && content ? JSON.parse(content) : undefined;
    return { status: response.statusCode, headers: response.headers, text: content, json };
  }
  const post = (path, json, headers = {}) => send(path, { method: "POST", headers, body: JSON.stringify(json) });

  /** Writes bytes, and gives all that comes back before the proxy hangs up. */
  function raw(bytes) {
    const socket = connect(port, "127.0.0.1");
    socket.write(bytes);
    return text(socket);
  }
  return { child, url, port, entries, send, post, raw };
}
