import { X509Certificate } from "node:crypto";
import { getEventListeners } from "node:events";
import { connect, createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { CertificateAuthority } from "../../../infra/emulator/d1/certificate-authority.js";
import { listen } from "../../../infra/emulator/shared/loopback.js";
import { connectionFailure } from "../../../lambda/core/mtls/connection-failure.js";
import { startProxy } from "../../support/proxy.js";
import { failure, startStack, times } from "../../support/stack.js";
import { BEFORE_IDLE_TIMEOUT } from "../../support/timing.js";

/** A relay in front of D1 that treats its first connections as `mishaps` say. */
async function startRelay({ servers }, mishaps) {
  const relay = await listen(
    createServer((socket) => {
      socket.on("error", () => {});
      const mishap = mishaps.shift();
      if (mishap) return mishap(socket);
      const upstream = connect(servers.d1Listener.port, "127.0.0.1").on("error", () => socket.destroy());
      socket
        .on("close", () => upstream.destroy())
        .pipe(upstream)
        .pipe(socket);
    }),
  );
  onTestFinished(relay.close);
  return { baseUrl: `https://127.0.0.1:${relay.port}` };
}

const MISHAPS = {
  reset: (socket) => socket.once("data", () => socket.resetAndDestroy()),
  "hang-up": (socket) => socket.once("data", () => socket.end()),
  silence: (socket) => socket.resume(),
};

test.each(Object.keys(MISHAPS))("a %s before the handshake is retried, even with a stream to send", async (name) => {
  const stack = await startStack();
  const d1 = stack.client(await startRelay(stack, [MISHAPS[name]]));
  await d1.fetch(stack.cardPath, { method: "POST", body: new Blob(["once"]).stream() });
  expect(stack.emulator.requests.map(({ body }) => body)).toEqual(["once"]);
});

test.each(["reset", "hang-up"])("a lasting %s before the certificate is sent does not blame it", async (name) => {
  const stack = await startStack();
  const d1 = stack.client(
    await startRelay(
      stack,
      times(3, () => MISHAPS[name]),
    ),
  );
  expect(await failure(d1.fetch(stack.cardPath))).toMatchObject({
    code: "D1_UNREACHABLE",
    retryable: true,
    reason: expect.stringContaining("before the client certificate was sent"),
  });
});

test("a kept-alive connection that is closed as it is used is named as such", async () => {
  const { client, cardPath, emulator } = await startStack();
  const d1 = client();
  await d1.fetch(cardPath);
  emulator.injectFault("d1Api", { reset: true });
  expect((await failure(d1.fetch(cardPath))).message).toMatch(/kept-alive connection.*DNS and the certificate are not/);
});

test("a server that closes every third request costs no call and leaves no listener", async () => {
  const { client, cardPath, servers } = await startStack();
  servers.d1Server.maxRequestsPerSocket = 3;
  const warnings = [];
  const onWarning = (warning) => warnings.push(warning.name);
  process.on("warning", onWarning);
  onTestFinished(() => void process.off("warning", onWarning));
  const d1 = client();
  const { signal } = new AbortController();
  for (const _ of times(60, String)) expect((await d1.fetch(cardPath, { signal })).status).toBe(200);
  expect(warnings).toEqual([]);
  expect(getEventListeners(signal, "abort")).toEqual([]);
});

test("an idle connection that the server has closed is replaced", async () => {
  const { client, cardPath, servers, emulator } = await startStack();
  const d1 = client();
  for (const _ of times(10, String)) {
    expect((await d1.fetch(cardPath)).status).toBe(200);
    servers.d1Server.closeIdleConnections();
    await expect.poll(() => servers.d1Listener.sockets.size, BEFORE_IDLE_TIMEOUT).toBe(0);
  }
  expect(emulator.counts.apiCalls).toBe(10);
});

test("a proxy's refusals each get their own advice, and a bare % in its password is sent as it is", async () => {
  const { client, cardPath, servers } = await startStack();
  const proxy = await startProxy(servers.d1Listener.port);
  const d1 = client({ env: { HTTPS_PROXY: proxy.url.replace("//", "//me:100%sure@") } });
  expect((await d1.fetch(cardPath)).status).toBe(200);
  expect(proxy.tunnels[0].authorization).toBe(`Basic ${btoa("me:100%sure")}`);
  d1.close();
  for (const [answer, advice] of [
    [403, "allow CONNECT"],
    [407, "user and password"],
    [503, "proxy can reach"],
  ]) {
    proxy.answer = answer;
    const error = await failure(d1.fetch(cardPath));
    expect(error.upstreamStatus).toEqual(answer);
    expect(error.fix).toContain(advice);
    expect(error.message).not.toMatch(/DNS|sure/);
  }
});

test("a TLS alert counts as a refused certificate only before the server has answered", async () => {
  const identity = { leaf: new X509Certificate((await CertificateAuthority.create("Bank")).certificate) };
  const codeIn = (phase) =>
    connectionFailure({ code: "ERR_SSL_TLSV1_ALERT_DECRYPT_ERROR" }, { origin: "o", identity, phase, stage: "api" })
      .code;
  expect(["unanswered", "reused", "answering"].map(codeIn)).toEqual([
    "CLIENT_CERTIFICATE_REFUSED",
    "D1_UNREACHABLE",
    "D1_UNREACHABLE",
  ]);
});
