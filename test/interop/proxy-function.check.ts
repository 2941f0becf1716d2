import { execFileSync } from "node:child_process";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { runProgram } from "../support/cli.js";
import { startStack, temporaryFolder } from "../support/stack.js";
import { PYTHON } from "./support/programs.js";

const RUN_JAVA = `public class Run {
  public static void main(String[] args) { System.out.println(new GetCvv().handleRequest(java.util.Map.of("cardId", args[0]))); }
}`;

/** Each builds its example after `edit`, and returns the command that runs the handler for a card. */
const EXAMPLES = {
  Python: {
    turnsRetriesOff: /retries=\{.*?\}, /,
    build(folder, edit) {
      writeFileSync(join(folder, "get_cvv.py"), edit(readFileSync("lambda/example/get_cvv.py", "utf8")));
      return [
        PYTHON,
        "-c",
        "import sys, get_cvv; print([get_cvv.handler({'cardId': id}, None) for id in sys.argv[1:]])",
      ];
    },
  },
  Java: {
    turnsRetriesOff: /\.overrideConfiguration.*/,
    build(folder, edit) {
      cpSync("lambda/example/java", folder, { recursive: true });
      const source = join(folder, "src/main/java/GetCvv.java");
      writeFileSync(source, edit(readFileSync(source, "utf8")));
      writeFileSync(join(folder, "src/main/java/Run.java"), RUN_JAVA);
      execFileSync("mvn", ["--batch-mode", "--quiet", "package"], { cwd: folder });
      return ["java", "-cp", "target/get-cvv-1.jar", "Run"];
    },
  },
};

describe.each(Object.entries(EXAMPLES))("the %s example", (_, { turnsRetriesOff, build }) => {
  async function start(edit = (source) => source) {
    const cwd = temporaryFolder();
    const [program, ...args] = build(cwd, edit);
    const { emulator, servers } = await startStack({ cardData: true, proxyFunction: true });
    const env = { ...emulator.env, PATH: process.env.PATH, HOME: cwd };
    const run = (...ids) => runProgram(program, [...args, ...ids], { cwd, env });

    /** Lets the function run, and drops the connection in place of its first reply. It returns the requests at D1. */
    async function loseReply() {
      const before = emulator.counts.apiCalls;
      servers.awsServer.prependOnceListener("request", (request, response) => {
        response.end = () => request.socket.destroy();
      });
      return { code: (await run("card-1")).code, requests: emulator.counts.apiCalls - before };
    }
    return { run, loseReply };
  }

  test("fetches and decrypts a CVV, and D1 gets one request when the reply is lost", async () => {
    const { run, loseReply } = await start();
    expect((await run("card-1", "card-2")).stdout).toMatch(/cvv\W+\d{3}/);
    expect((await run("a/../b")).stderr).toContain("ROUTE_NOT_ALLOWED");
    expect(await loseReply()).toEqual({ code: 1, requests: 1 });
  }, 300_000);

  test("would send two with the SDK's default retries", async () => {
    const { loseReply } = await start((source) => source.replace(turnsRetriesOff, ""));
    expect(await loseReply()).toEqual({ code: 0, requests: 2 });
  }, 300_000);
});

test("the Python example gives up on a connection long before boto3's 60 s", async () => {
  const env = { AWS_DEFAULT_REGION: "eu-west-1", AWS_ACCESS_KEY_ID: "dummy", AWS_SECRET_ACCESS_KEY: "dummy" };
  const script = "import get_cvv; print(get_cvv.aws.meta.config.connect_timeout)";
  const { stdout } = await runProgram(PYTHON, ["-B", "-c", script], { cwd: "lambda/example", env });
  expect(stdout.trim()).toBe("2");
});
