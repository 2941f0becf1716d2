import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { IDLE_TIMEOUT_MS } from "../../../lambda/core/network/idle-timeout.js";
import { failure, startStack, times } from "../../support/stack.js";
import { useVirtualClock } from "../../support/timing.js";

async function start() {
  const stack = await startStack();
  const { fetch } = stack.client();
  return { ...stack, fetch, requests: stack.emulator.requests };
}

describe("as standard fetch", () => {
  test("adds the token, a correlation id and the certificate, and gives a Response", async () => {
    const { fetch, cardPath, requests, servers } = await start();
    const response = await fetch(`${cardPath}?a=1#part`, {
      headers: { authorization: "Basic x", host: "elsewhere.test", "x-user-id": "me" },
    });
    expect(response).toBeInstanceOf(Response);
    expect(response.status).toBe(200);
    expect(response.url).toBe(`${servers.d1Origin}${cardPath}?a=1`);
    expect(await response.json()).toEqual({ cardId: "card-1", state: "ACTIVE" });
    expect(requests[0]).toMatchObject({ clientName: "DemoBank01", path: `${cardPath}?a=1` });
    expect(requests[0].headers).toMatchObject({
      host: new URL(servers.d1Origin).host,
      "x-user-id": "me",
      "x-correlation-id": expect.stringMatching(/^[\w-]{36}$/),
    });
  });

  test("takes a URL or a Request, and every kind of body", async () => {
    const { fetch, requests, servers } = await start();
    const url = new URL("/banking/v2/x", servers.d1Origin);
    const form = new FormData();
    form.set("field", "é");
    await fetch(new Request(url, { method: "PUT", body: "é", headers: { "x-correlation-id": "mine" } }));
    for (const body of [
      Buffer.from("é"),
      new Blob(["é"]),
      new Blob(["é"]).stream(),
      new URLSearchParams({ a: "b" }),
      form,
    ]) {
      await fetch(url, { method: "POST", body });
    }
    expect(requests.map(({ body }) => body)).toEqual([
      "é",
      "é",
      "é",
      "é",
      "a=b",
      expect.stringContaining('name="field"'),
    ]);
    expect(requests[0]).toMatchObject({ method: "PUT", headers: { "x-correlation-id": "mine" } });
    expect(requests[5].headers["content-type"]).toContain("multipart/form-data; boundary=");
  });

  test("refuses a first argument that it would misread as a path", async () => {
    const { fetch, cardPath, emulator } = await start();
    for (const input of [undefined, { url: cardPath, method: "POST" }])
      expect((await failure(fetch(input))).code).toBe("INVALID_REQUEST");
    expect(emulator.counts.apiCalls).toBe(0);
  });

  test("gives replies that have no body, and decodes one that is compressed unasked", async () => {
    const { fetch, cardPath, emulator } = await start();
    emulator.injectFault("d1Api", { status: 204, times: 1 });
    expect((await fetch(cardPath)).body).toBeNull();
    expect((await fetch(cardPath, { method: "HEAD" })).body).toBeNull();
    emulator.injectFault("d1Api", { status: 200, headers: { "content-encoding": "gzip" }, body: gzipSync("packed") });
    expect(await (await fetch(cardPath)).text()).toBe("packed");
  });

  test("an abort rejects with the signal's reason and hangs up", async () => {
    const { fetch, cardPath, emulator, servers } = await start();
    emulator.injectFault("d1Api", { hang: true });
    const controller = new AbortController();
    const pending = fetch(cardPath, { signal: controller.signal });
    await expect.poll(() => emulator.counts.apiCalls).toBe(1);
    controller.abort("enough");
    await expect(pending).rejects.toBe("enough");
    await expect.poll(() => servers.d1Listener.sockets.size).toBe(0);
  });

  test.each([{ "x-correlation-id": "a b" }, { "x-user-id": "x".repeat(16) }, { "x-note": "hunter2\r\nx-evil: 1" }])(
    "refuses the header %j before anything is sent",
    async (headers) => {
      const { fetch, cardPath, emulator } = await start();
      const error = await failure(fetch(cardPath, { headers }));
      expect(error.code).toBe("INVALID_REQUEST");
      expect(emulator.counts.invocations).toBe(0);
      expect(error.stack).not.toContain("hunter2");
    },
  );
});

describe("401", () => {
  test("ten requests with a revoked token make one exchange, and each is sent again once with its body", async () => {
    const { fetch, cardPath, emulator, requests } = await start();
    await fetch(cardPath);
    emulator.revokeTokens();
    const responses = await Promise.all(times(10, () => fetch("/banking/v2/x", { method: "POST", body: "same" })));
    expect(responses.map(({ status }) => status)).toEqual(times(10, () => 404));
    expect(emulator.counts).toMatchObject({ exchanges: 2, apiCalls: 21 });
    expect(requests.slice(1).map(({ body }) => body)).toEqual(times(20, () => "same"));
  });

  test("never loops, and is handed back without a second send when the same token comes back", async () => {
    const { fetch, cardPath, emulator } = await start();
    emulator.injectFault("d1Api", { status: 401 });
    expect((await fetch(cardPath)).status).toBe(401);
    expect(emulator.counts).toMatchObject({ apiCalls: 2, exchanges: 2 });
    expect((await fetch(cardPath)).status).toBe(401);
    expect(emulator.counts).toMatchObject({ apiCalls: 3, exchanges: 2 });
    emulator.clearFaults();
    expect((await fetch(cardPath)).status).toBe(200);
  });

  test("a stream is not sent again, but the next request has a new token", async () => {
    const { fetch, cardPath, emulator } = await start();
    await fetch(cardPath);
    emulator.revokeTokens();
    expect((await fetch(cardPath, { method: "POST", body: new Blob(["once"]).stream() })).status).toBe(401);
    expect((await fetch(cardPath)).status).toBe(200);
    expect(emulator.counts.apiCalls).toBe(3);
  });

  test("a report that did not reach the broker is made again", async () => {
    const { fetch, cardPath, emulator } = await start();
    await fetch(cardPath);
    emulator.revokeTokens();
    emulator.injectFault("lambda", { errorName: "AccessDeniedException", status: 403, times: 1 });
    expect((await fetch(cardPath)).status).toBe(401);
    expect((await fetch(cardPath)).status).toBe(200);
    expect(emulator.counts.apiCalls).toBe(4);
  });
});

describe("a request that may have been carried out is sent once", () => {
  test.each([403, 421, 429, 500, 503])("on %i", async (status) => {
    const { fetch, cardPath, emulator } = await start();
    emulator.injectFault("d1Api", { status });
    expect((await fetch(cardPath)).status).toBe(status);
    expect(emulator.counts).toMatchObject({ apiCalls: 1, exchanges: 1 });
  });

  test.each([{ reset: true }, { hang: true }])("on %j, and the error says not to retry", async (fault) => {
    const { client, cardPath, emulator } = await start();
    const clock = useVirtualClock();
    const { fetch } = client({ now: clock.now, requestTimeoutMs: 1000 });
    await fetch(cardPath);
    emulator.injectFault("d1Api", fault);
    const error = failure(fetch(cardPath, { headers: { "x-correlation-id": "c-1" } }));
    await expect.poll(() => emulator.counts.apiCalls).toBe(2);
    if (fault.hang) clock.advance(1000);
    expect(await error).toMatchObject({
      retryable: false,
      stage: "api",
      correlationId: "c-1",
      reason: expect.stringContaining("may have carried out"),
    });
    expect(emulator.counts.apiCalls).toBe(2);
  });
});

describe("only D1's origin gets the token", () => {
  test("another origin, however it is written, is refused", async () => {
    const { fetch, servers, emulator } = await start();
    const other = await startStack();
    const { host } = new URL(other.servers.d1Origin);
    const own = new URL(servers.d1Origin).host;
    const targets = [
      `https://${host}/`,
      `//${host}/`,
      `/\\${host}/`,
      `\\\\${host}`,
      `/\t/${host}`,
      `https://${own}@${host}/`,
    ];
    for (const target of [
      ...targets,
      `http://${own}/`,
      `https://user@${own}/`,
      `blob:https://${own}/x`,
      new Request(targets[0]),
    ]) {
      expect((await failure(fetch(target))).code).toBe("INVALID_REQUEST");
    }
    expect(emulator.counts.invocations).toBe(0);
    expect(other.servers.d1Listener.sockets.size).toBe(0);
  });

  test("a redirect is handed back, not followed", async () => {
    const { fetch, cardPath, emulator } = await start();
    emulator.injectFault("d1Api", { status: 307, headers: { location: "/banking/elsewhere" } });
    expect((await fetch(cardPath, { redirect: "follow" })).headers.get("location")).toBe("/banking/elsewhere");
    expect((await failure(fetch(cardPath, { redirect: "error" }))).upstreamStatus).toBe(307);
    expect(emulator.counts.apiCalls).toBe(2);
  });
});

describe("connections", () => {
  test("a connection is reused, but not after a freeze", async () => {
    const { fetch, cardPath, emulator, requests, servers } = await start();
    await fetch(cardPath);
    await fetch(cardPath);
    // As behind a NAT gateway that forgot the connection: it looks open, and nothing comes back.
    for (const socket of servers.d1Listener.sockets) socket.pause();
    emulator.advanceTime(IDLE_TIMEOUT_MS.default);
    expect((await fetch(cardPath)).status).toBe(200);
    expect(new Set(requests.map(({ clientPort }) => clientPort)).size).toBe(2);
    expect(requests[1].clientPort).toBe(requests[0].clientPort);
  });
});
