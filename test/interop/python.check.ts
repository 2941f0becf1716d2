import { spawn } from "node:child_process";
import { generateKeyPairSync } from "node:crypto";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import { describe, expect, onTestFinished, test } from "vitest";
import { D1CardCipher } from "../../lambda/card-data/index.js";
import { D1LoginTokens } from "../../lambda/login-token/index.js";
import { runProgram } from "../support/cli.js";
import { codeBlocks } from "../support/docs.js";
import { DEVIATIONS, nonconformingJwe } from "../support/nonconforming-jwe.js";
import { refuseCertificate } from "../support/refusals.js";
import { MINUTE, startStack, temporaryFolder, times } from "../support/stack.js";
import { PYTHON, supportFile } from "./support/programs.js";

const EXAMPLE = resolve("lambda/example");

// Calls the handler for each line of input, with a clock that the line can move.
const DRIVER = `
import concurrent.futures, json, sys, time, types, d1_caller
real = time.time
def call(event):
    context = types.SimpleNamespace(get_remaining_time_in_millis=lambda: event["leftMs"])
    try:
        return d1_caller.handler(event, context)
    except Exception as error:
        return {"error": type(error).__name__ + ": " + str(error)}
for line in sys.stdin:
    event = json.loads(line)
    time.time = lambda: real() + event["offsetMs"] / 1000
    results = list(concurrent.futures.ThreadPoolExecutor(8).map(call, [event] * event.get("threads", 1)))
    print(json.dumps(results if "threads" in event else results[0]), flush=True)
`;

async function startCaller() {
  const stack = await startStack();
  const cwd = temporaryFolder();
  const env = { ...stack.emulator.env, PYTHONPATH: EXAMPLE, PYTHONDONTWRITEBYTECODE: "1", TMPDIR: cwd, HOME: cwd };
  const child = spawn(PYTHON, ["-c", DRIVER], { cwd, env, stdio: ["pipe", "pipe", "inherit"] });
  onTestFinished(() => void child.kill());
  const lines = createInterface({ input: child.stdout });
  async function call(changes = {}) {
    const event = {
      issuerId: "DemoBank01",
      cardId: "card-1",
      offsetMs: stack.time.offsetMs,
      leftMs: 20_000,
      ...changes,
    };
    child.stdin.write(`${JSON.stringify(event)}\n`);
    return JSON.parse((await once(lines, "line"))[0]);
  }
  return { ...stack, call, cwd };
}

const ACTIVE = { status: 200, state: "ACTIVE" };

describe("the Python caller", () => {
  test("passes flake8 and mypy --strict", async () => {
    const file = resolve(EXAMPLE, "d1_caller.py");
    expect(await runProgram(PYTHON, ["-m", "flake8", EXAMPLE, supportFile(""), "test/deploy"])).toMatchObject({
      code: 0,
      stdout: "",
    });
    const flags = ["--strict", "--disallow-any-explicit", "--ignore-missing-imports", "--cache-dir", temporaryFolder()];
    expect(await runProgram(PYTHON, ["-m", "mypy", ...flags, file])).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/^Success/),
    });
  });

  test("keeps its token and certificate, leaves no file, and goes on while the broker fails", async () => {
    const { call, emulator, cwd } = await startCaller();
    expect(await call()).toEqual(ACTIVE);
    expect(await call()).toEqual(ACTIVE);
    expect(emulator.counts).toMatchObject({ invocations: 1, secretReads: 2 });
    expect(readdirSync(cwd)).toEqual([]);
    emulator.injectFault("d1Token", { status: 400 });
    await emulator.recycleBroker();
    emulator.advanceTime(860_000);
    expect(await call()).toEqual(ACTIVE);
    emulator.advanceTime(35_000);
    expect((await call()).error).toMatch(/^BrokerError: D1_REFUSED: D1 answered 400/);
  });

  test.each([
    ['{"code":"D1_REFUSED","reason":"No.","fix":"Ask."}', "BrokerError: D1_REFUSED: No. Ask."],
    ["Task timed out", "BrokerError: 'Runtime.HandlerError'"],
    ['["other JSON"]', "BrokerError: 'Runtime.HandlerError'"],
  ])("reads the errorMessage %s whatever the errorType", async (errorMessage, error) => {
    const { call, emulator } = await startCaller();
    const body = JSON.stringify({ errorType: "Runtime.HandlerError", errorMessage });
    emulator.injectFault("lambda", { status: 200, headers: { "x-amz-function-error": "Unhandled" }, body });
    expect(await call()).toEqual({ error });
  });

  test("names AWSCURRENT when the broker names no version, and when the named one cannot be read", async () => {
    const selectors = [];
    for (const secretVersionId of [undefined, "0".repeat(32)]) {
      const { call, emulator, invoke, secretsManager } = await startCaller();
      emulator.injectFault("lambda", { status: 200, body: JSON.stringify({ ...(await invoke()), secretVersionId }) });
      const answer = secretsManager.call.bind(secretsManager);
      secretsManager.call = (operation, input) => {
        selectors.push(input.VersionId ?? input.VersionStage);
        return answer(operation, input);
      };
      expect(await call()).toEqual(ACTIVE);
    }
    expect(selectors).toEqual(["AWSCURRENT", "0".repeat(32), "AWSCURRENT"]);
  });

  test("sends again after a 401 only with a new token, and never after anything else", async () => {
    const { call, emulator } = await startCaller();
    await call();
    emulator.revokeTokens();
    expect(await call()).toEqual(ACTIVE);
    expect(emulator.counts.apiCalls).toBe(3);
    for (const fault of [{ status: 401 }, { status: 503 }, { reset: true }, { hang: true }]) {
      emulator.injectFault("d1Api", { ...fault, times: 1 });
      expect(await call({ leftMs: 2000 })).not.toEqual(ACTIVE);
    }
    expect(emulator.counts.apiCalls).toBe(7);
  });

  test("eight threads share one invocation and one read, on a cold start and after a 401", async () => {
    const { call, emulator, invoke } = await startCaller();
    await invoke();
    const { invocations, secretReads } = emulator.counts;
    for (const target of ["lambda", "secretsManager"]) emulator.injectFault(target, { delayMs: 200 });
    expect(await call({ threads: 8 })).toEqual(times(8, () => ACTIVE));
    expect(emulator.counts).toMatchObject({ invocations: invocations + 1, secretReads: secretReads + 1 });
    emulator.revokeTokens();
    expect(await call({ threads: 8 })).toEqual(times(8, () => ACTIVE));
    expect(emulator.counts.invocations).toBe(invocations + 2);
  });

  test("with a token in hand, a hanging Invoke is asked once and fails no call", async () => {
    const { call, emulator, servers } = await startCaller();
    await call();
    let asks = 0;
    servers.awsServer.on("request", () => asks++);
    emulator.injectFault("lambda", { hang: true });
    emulator.advanceTime(845_000);
    expect(await call({ leftMs: 6000 })).toEqual(ACTIVE);
    expect(await call()).toEqual(ACTIVE);
    expect(asks).toBe(1);
  });

  test("a new version that cannot be read is not waited for again for 30 s", async () => {
    const { call, emulator, servers, storeCertificate, invoke } = await startCaller();
    await call();
    await storeCertificate("Renewed");
    emulator.advanceTime(15 * MINUTE);
    await invoke();
    let reads = 0;
    servers.awsServer.on("request", ({ headers }) => headers["x-amz-target"] && reads++);
    emulator.injectFault("secretsManager", { hang: true });
    expect(await call({ leftMs: 5000 })).toEqual(ACTIVE);
    expect(await call()).toEqual(ACTIVE);
    expect(reads).toBe(2);
    emulator.clearFaults();
    emulator.advanceTime(30_000);
    expect(await call()).toEqual(ACTIVE);
    expect(emulator.requests.at(-1).clientName).toBe("Renewed");
  });

  test.each([
    [{ delayMs: 50 }, ACTIVE],
    [{ status: 500, times: 1 }, ACTIVE],
    [{ delayMs: 1300 }, { status: 403 }],
  ])("after a cut-over, a secret with %j costs one round of calls at most", async (fault, first) => {
    const stack = await startCaller();
    await stack.call();
    await stack.storeCertificate("Renewed");
    refuseCertificate(stack, "DemoBank01", "403");
    stack.emulator.advanceTime(15 * MINUTE);
    await stack.invoke();
    stack.emulator.injectFault("secretsManager", fault);
    expect(await stack.call({ threads: 8 })).toContainEqual(first);
    if (first === ACTIVE) expect(stack.emulator.counts.apiCalls).toBe(9);
    expect(await stack.call({ threads: 8 })).toEqual(times(8, () => ACTIVE));
  });

  test("presents the version that the broker names, and keeps an id to its segment", async () => {
    const stack = await startCaller();
    refuseCertificate(stack, "Bad");
    await stack.storeCertificate("Bad");
    expect(await stack.call({ cardId: "a/b?c" })).toEqual(ACTIVE);
    for (const cardId of ["..", "../../x", ""]) expect((await stack.call({ cardId })).error).toMatch(/^ValueError/);
    expect(stack.emulator.requests).toMatchObject([
      { clientName: "DemoBank01", path: expect.stringMatching(/\/a%2Fb%3Fc$/) },
    ]);
  });
});

test("the manual's AWS CLI command reaches the emulator with Debian's AWS CLI", async () => {
  const { emulator } = await startStack();
  const [command] = codeBlocks("docs/other-languages.md", "sh").flatMap((block) => block.match(/^aws .*/gm) ?? []);
  // Without the flag this version would call real AWS, so that is checked before anything runs.
  expect(command).toContain('--endpoint-url "$AWS_ENDPOINT_URL"');
  const script = `${command.replace(/^aws/, "/usr/bin/aws")} >/dev/null && cat token.json`;
  const { stdout } = await runProgram("bash", ["-c", script], { cwd: temporaryFolder(), env: emulator.env });
  expect(JSON.parse(stdout).tokenType).toBe("Bearer");
});

describe("jwcrypto", () => {
  const card = { pan: "4111111111111111", exp: "1230", name: "Zoë 銀" };
  async function peer(task) {
    const { code, stdout, stderr } = await runProgram(PYTHON, [supportFile("jwe_peer.py")], {
      input: JSON.stringify(task),
    });
    expect(code, stderr).toBe(0);
    return stdout;
  }

  test("verifies login tokens, among them some whose r or s has a leading zero", async () => {
    const { emulator, login } = await startStack({ loginTokens: true });
    const minting = new D1LoginTokens(emulator.loginOptions);
    const hasZero = (token) => [0, 32].some((at) => Buffer.from(token.split(".")[2], "base64url")[at] === 0);
    const tokens = [];
    while (tokens.length < 20 || !tokens.some(hasZero))
      tokens.push((await minting.mint({ consumerId: `c${tokens.length}` })).token);
    const input = JSON.stringify({ pem: login.key.publicKey.export({ format: "pem", type: "spki" }), tokens });
    const { stdout } = await runProgram(PYTHON, [supportFile("jwt_peer.py")], { input });
    expect(JSON.parse(stdout).map(({ sub }) => sub)).toEqual(tokens.map((_, index) => `c${index}`));
  });

  test("opens what encrypt makes", async () => {
    const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    const cipher = new D1CardCipher({
      encryptionKey: { kid: "t", publicKey: publicKey.export({ format: "pem", type: "spki" }) },
    });
    const pem = privateKey.export({ format: "pem", type: "pkcs8" });
    expect(JSON.parse(await peer({ pem, jwe: await cipher.encrypt(card) }))).toEqual(card);
  });

  test.each(Object.keys(DEVIATIONS).filter((deviation) => deviation !== "padded parts"))(
    "also opens a JWE with %s",
    async (deviation) => {
      const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
      const jwe = nonconformingJwe({ keyId: "k", publicKey }, JSON.stringify(card), deviation);
      expect(JSON.parse(await peer({ pem: privateKey.export({ format: "pem", type: "pkcs8" }), jwe }))).toEqual(card);
    },
  );

  test.each([{}, { apu: "VGhhbGVz", apv: "QmFuaw" }])(
    "makes what decrypt opens through KMS, with %j",
    async (parties) => {
      const { emulator, cardKey } = await startStack({ cardData: true });
      const jwe = await peer({
        pem: cardKey.publicKey.export({ format: "pem", type: "spki" }),
        header: { alg: "ECDH-ES", enc: "A256GCM", kid: cardKey.keyId, ...parties },
        plaintext: JSON.stringify(card),
      });
      expect(await new D1CardCipher(emulator.cipherOptions).decrypt(jwe)).toEqual(card);
    },
  );
});
