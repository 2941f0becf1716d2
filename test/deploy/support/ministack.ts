// Runs MiniStack, the emulator of AWS that the real stacks are deployed on.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, mkdirSync, openSync, readFileSync, writeFileSync } from "node:fs";
import { get } from "node:https";
import { devNull } from "node:os";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { CertificateAuthority } from "../../../infra/emulator/d1/certificate-authority.js";
import { freePort } from "../../interop/support/programs.js";
import { MINISTACK_FILES, VENV_BIN } from "./global-setup.js";

export const ACCOUNT_ID = "123456789012";
export const REGION = "eu-west-1";

const START_TIMEOUT_MS = 60_000;
const POLL_INTERVAL_MS = 200;

/** For every process of these tests. A request for any other host goes to a closed port, if it honours a proxy. */
const OFFLINE = {
  HTTPS_PROXY: "http://127.0.0.1:1",
  NO_PROXY: "127.0.0.1",
  AWS_EC2_METADATA_DISABLED: "true",
  AWS_CONFIG_FILE: devNull,
  AWS_SHARED_CREDENTIALS_FILE: devNull,
};

/** CDK's bootstrap bucket denies requests without TLS, so MiniStack gets a certificate from a CA of its own. */
async function createTlsFiles(home) {
  const ca = await CertificateAuthority.create("MiniStack CA");
  const { key, certificate } = await ca.issueServer();
  const save = (name, pem) => {
    writeFileSync(join(home, name), pem);
    return join(home, name);
  };
  return { ca: save("aws-ca.pem", ca.certificate), cert: save("aws.pem", certificate), key: save("aws.key", key) };
}

function isHealthy(endpoint, caFile) {
  return new Promise((done) => {
    const options = { ca: readFileSync(caFile), agent: false };
    get(`${endpoint}/_ministack/health`, options, (reply) => done(reply.resume().statusCode === 200)).on("error", () =>
      done(false),
    );
  });
}

/** Starts MiniStack on loopback, with IAM enforced. Its functions inherit its variables, so it gets none of ours. */
export async function startMiniStack(home, PATH) {
  const port = await freePort();
  const endpoint = `https://127.0.0.1:${port}`;
  const tls = await createTlsFiles(home);
  const variables = { ...OFFLINE, AWS_ENDPOINT_URL: endpoint, AWS_CA_BUNDLE: tls.ca, NODE_EXTRA_CA_CERTS: tls.ca };
  const temporary = join(home, "tmp");
  const logFile = join(home, "ministack.log");
  mkdirSync(temporary);
  const env = {
    ...variables,
    PATH,
    HOME: home,
    TMPDIR: temporary,
    PYTHONDONTWRITEBYTECODE: "1",
    AUTH: "true",
    MINISTACK_ACCOUNT_ID: ACCOUNT_ID,
    MINISTACK_REGION: REGION,
    LAMBDA_EXECUTOR: "local",
    USE_SSL: "1",
    MINISTACK_SSL_CERT: tls.cert,
    MINISTACK_SSL_KEY: tls.key,
    GATEWAY_PORT: String(port),
    MINISTACK_HOST: "127.0.0.1",
    // By default it listens on every interface, opens two more ports, and removes containers that it finds in Docker.
    BIND_HOST: "127.0.0.1",
    SFTP_ENABLED: "0",
    IOT_MTLS_ENABLED: "0",
    DOCKER_HOST: `unix://${home}/no-docker`,
  };
  const log = openSync(logFile, "w");
  const options = { env, cwd: home, detached: true, stdio: ["pipe", log, log] };
  const server = spawn(join(VENV_BIN, "python"), [join(MINISTACK_FILES, "serve.py")], options);
  closeSync(log);
  const exited = once(server, "exit");
  async function stop() {
    // serve.py ends its process group when its input closes.
    server.stdin.destroy();
    await exited;
  }

  const deadlineMs = Date.now() + START_TIMEOUT_MS;
  while (!(await isHealthy(endpoint, tls.ca))) {
    if (server.exitCode !== null || Date.now() > deadlineMs) {
      await stop();
      throw new Error(`MiniStack did not start:\n${readFileSync(logFile, "utf8")}`);
    }
    await delay(POLL_INTERVAL_MS);
  }
  return { variables, stop };
}
