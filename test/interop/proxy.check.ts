import { resolve } from "node:path";
import { expect, test } from "vitest";
import { runProgram } from "../support/cli.js";
import { codeBlocks } from "../support/docs.js";
import { startStack } from "../support/stack.js";
import { PYTHON, supportFile } from "./support/programs.js";

const JARS =
  "okhttp okio httpclient httpcore httpclient5 httpcore5 httpcore5-h2 commons-logging commons-codec slf4j-api";
const CLASS_PATH = JARS.split(" ")
  .map((name) => `/usr/share/java/${name}.jar`)
  .join(":");
const PAGE = "docs/other-languages.md";

async function start() {
  const stack = await startStack({ cardData: true, proxy: true });
  const { D1_PROXY_URL, D1_PROXY_TOKEN, D1_ISSUER_ID } = stack.emulator.env;
  const run = (file, ...args) => runProgram(file, args, { env: { D1_PROXY_URL, D1_PROXY_TOKEN, D1_ISSUER_ID } });
  /** Has D1 take each request for credentials, and then drop the connection. It gives a count of them. */
  function dropCredentials() {
    const [inner] = stack.servers.d1Server.listeners("request");
    const dropped = [];
    stack.servers.d1Server.removeAllListeners("request").on("request", (request, response) => {
      if (request.url.endsWith("/credentials")) dropped.push(request.socket.destroy());
      else inner(request, response);
    });
    return () => dropped.length;
  }
  return { ...stack, run, dropCredentials };
}

test.each([
  ["the Java example", () => ["java", resolve("lambda/example/D1Example.java"), "card-1"]],
  ["the manual's curl", () => ["bash", "-ec", codeBlocks(PAGE, "sh").find((block) => block.includes("curl"))]],
  ["the manual's Python", () => [PYTHON, "-c", codeBlocks(PAGE, "python")[0]]],
])("%s reads, registers and opens a card, and sends a dropped request once", async (_, command) => {
  const { run, emulator, kms, dropCredentials } = await start();
  const { code, stdout, stderr } = await run(...command());
  expect([code, stdout], stderr).toEqual([0, expect.stringMatching(/ACTIVE.*cvv/s)]);
  expect([emulator.requests.map(({ method }) => method), kms.derivations]).toEqual([["GET", "PUT", "GET"], 1]);

  const dropped = dropCredentials();
  const failed = await run(...command());
  expect([failed.code > 0, failed.stderr, dropped()]).toEqual([true, expect.stringContaining("502"), 1]);
});

test.each(["java.net.http", "HttpURLConnection", "OkHttp", "Apache HttpClient 4", "Apache HttpClient 5"])(
  "%s, with its retries on, sends a request once when D1 drops it or answers 503",
  async (library) => {
    const { run, cardPath, emulator, dropCredentials } = await start();
    const dropped = dropCredentials();
    const paths = [cardPath, `${cardPath}/credentials`, cardPath];
    const { stdout, stderr } = await run("java", "-cp", CLASS_PATH, supportFile("Callers.java"), library, ...paths);
    expect([stdout, dropped()], stderr).toEqual(["200\n502\n200\n", 1]);

    emulator.injectFault("d1Api", { status: 503, headers: { "retry-after": "0" } });
    await run("java", "-cp", CLASS_PATH, supportFile("Callers.java"), library, cardPath);
    expect(emulator.counts.apiCalls).toBe(3);
  },
);
