import { constants } from "node:crypto";
import { Pool } from "undici";
import { describe, expect, onTestFinished, test } from "vitest";
import { CertificateAuthority } from "../../../infra/emulator/d1/certificate-authority.js";
import { startDistantD1 } from "../../support/distant-d1.js";
import { NGINX_PAGE } from "../../support/refusals.js";
import { failure, MINUTE } from "../../support/stack.js";

const PAUSE_MS = 6000;

/** Has D1 answer each request on a resumed connection in its own way. */
function onResumed({ servers }, answer) {
  const [usual] = servers.d1Server.listeners("request");
  servers.d1Server.removeAllListeners("request").on("request", (request, response) => {
    if (request.socket.isSessionReused()) answer(response);
    else usual(request, response);
  });
}

describe.each(["TLSv1.2", "TLSv1.3"])("with %s", (maxVersion) => {
  async function start() {
    const stack = await startDistantD1({ maxVersion });
    const d1 = stack.client();
    await d1.fetch(stack.cardPath);
    async function callAfter(pauseMs = PAUSE_MS) {
      stack.emulator.advanceTime(pauseMs);
      return (await d1.fetch(stack.cardPath)).status;
    }
    return { ...stack, callAfter };
  }

  test("a call after a pause resumes its session, in as few round trips as undici", async () => {
    const { relay, resumed, callAfter, secret, cardPath } = await start();
    relay.takeRoundTrips();
    await callAfter();
    const ownRoundTrips = relay.takeRoundTrips();

    const { cert, key, serverCa } = JSON.parse([...secret.versions.values()][0]);
    const pool = new Pool(relay.origin, { connect: { cert, key, ca: serverCa } });
    onTestFinished(() => pool.destroy());
    const request = async () => (await pool.request({ method: "GET", path: cardPath, reset: true })).body.dump();
    await request();
    relay.takeRoundTrips();
    await request();

    expect(resumed).toEqual([false, true, false, true]);
    expect(ownRoundTrips).toBeLessThanOrEqual(relay.takeRoundTrips());
  });

  test("a session ends five minutes after its full handshake, however often it is resumed", async () => {
    const { resumed, callAfter } = await start();
    for (const minutes of [2, 2, 1, 1]) await callAfter(minutes * MINUTE);
    expect(resumed).toEqual([false, true, true, false, true]);
  });

  test("a new certificate does not resume the old one's session", async () => {
    const { emulator, storeCertificate, callAfter } = await start();
    await storeCertificate("renewed");
    emulator.revokeTokens();
    expect(await callAfter()).toBe(200);
    expect(emulator.requests.at(-1).clientName).toBe("renewed");
  });

  test("a server that refuses resumption gets full handshakes", async () => {
    const { configureTls, resumed, callAfter } = await start();
    configureTls({ secureOptions: constants.SSL_OP_NO_TICKET });
    expect(await callAfter()).toBe(200);
    expect(await callAfter()).toBe(200);
    expect(resumed).toEqual([false, false, false]);
  });

  test("a server that loses the certificate on resumption fails no call", async () => {
    const stack = await start();
    onResumed(stack, (response) => response.writeHead(400).end(NGINX_PAGE));
    expect(await stack.callAfter()).toBe(200);
    expect(await stack.callAfter()).toBe(200);
    expect(stack.resumed).toEqual([false, true, false, false]);
  });

  test("a request on a resumed connection that closes is not repeated, and later calls do not resume", async () => {
    const stack = await start();
    onResumed(stack, (response) => response.socket.destroy());
    expect((await failure(stack.callAfter())).reason).toContain("may have carried out");
    expect(stack.resumed).toEqual([false, true]);
    expect(await stack.callAfter()).toBe(200);
    expect(await stack.callAfter()).toBe(200);
  });

  test("when D1 withdraws its trust, a trial fails at once, and calls when the session ends", async () => {
    const { configureTls, callAfter, invoke, secret } = await start();
    configureTls({ ca: (await CertificateAuthority.create("Another root")).certificate });
    const trial = await invoke({ action: "try-certificate", secretVersionId: secret.stages.get("AWSCURRENT") });
    expect(trial.accepted).toBe(false);
    expect(await callAfter()).toBe(200);
    expect((await failure(callAfter(5 * MINUTE))).code).toMatch(/CLIENT_CERTIFICATE_REFUSED|D1_CONNECTION_CLOSED/);
    configureTls();
    expect(await callAfter()).toBe(200);
  });
});
