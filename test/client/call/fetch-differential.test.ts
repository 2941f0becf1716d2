import { Readable } from "node:stream";
import { getRequestListener } from "@hono/node-server";
import * as nodeFetch from "node-fetch";
import { Agent, setGlobalDispatcher } from "undici";
import { expect, onTestFinished, test, vi } from "vitest";
import { startStack } from "../../support/stack.js";

const platform = { fetch, Request, Response };
const headers = { "x-note": "one", "content-type": "application/json" };
const post = { method: "POST", body: '{"a":"é"}', headers };
const stream = () => new Blob(["é"]).stream();

function usedRequest(make) {
  const request = make(post);
  void request.text();
  return request;
}

/** Each gives fetch's arguments, from a URL and a maker of Requests for it. */
const FORMS = {
  "a string": (url) => [url],
  "a URL with a null init": (url) => [new URL(url), null],
  "an init": (url) => [url, post],
  "a lower-case method": (url) => [url, { method: "delete" }],
  "undefined members": (url) => [url, { method: undefined, headers: undefined, body: undefined, signal: undefined }],
  "an inherited init": (url) => [url, Object.create(post)],
  "headers as pairs": (url) => [
    url,
    {
      headers: [
        ["x-note", "one"],
        ["X-Note", "two"],
      ],
    },
  ],
  "a Headers object": (url) => [url, { headers: new Headers(headers) }],
  "text with no type": (url) => [url, { method: "PUT", body: "é" }],
  "an empty body": (url) => [url, { method: "POST", body: "" }],
  "no body on POST": (url) => [url, { method: "POST" }],
  "a view of bytes": (url) => [url, { method: "POST", body: new Uint8Array([65, 66, 67]).subarray(1) }],
  "a form": (url) => [url, { method: "POST", body: new URLSearchParams({ a: "b c" }) }],
  "a typed Blob": (url) => [url, { method: "POST", body: new Blob(["é"], { type: "a/b" }) }],
  "a web stream": (url) => [url, { method: "POST", body: stream(), duplex: "half" }],
  "a Node stream": (url) => [url, { method: "POST", body: Readable.from([Buffer.from("é")]), duplex: "half" }],
  "a Request": (_, make) => [make(post)],
  "a Request with no body": (_, make) => [make({ headers })],
  "a Request as init": (url, make) => [url, make(post)],
  "a Request as both": (_, make) => [make({ method: "PUT", body: "first" }), make(post)],
  "a Request with another method": (_, make) => [make(post), { method: "PUT" }],
  "a Request with other headers": (_, make) => [make(post), { headers: { "x-note": "two" } }],
  "a Request with another body": (_, make) => [make(post), { body: "other" }],
  "a Request with a null body": (_, make) => [make(post), { body: null }],
  "a Request whose signal is overridden": (_, make) => [make({ signal: AbortSignal.abort() }), { signal: null }],
  "an aborted Request": (_, make) => [make({ signal: AbortSignal.abort() })],
  "an aborted Request as init": (url, make) => [url, make({ signal: AbortSignal.abort() })],
  "a used Request": (_, make) => [usedRequest(make)],
  "a used Request as init": (url, make) => [url, usedRequest(make)],
  "a body on GET": (url) => [url, { body: "é" }],
  "a Request's body on GET": (_, make) => [make(post), { method: "GET" }],
  "a forbidden method": (url) => [url, { method: "TRACE" }],
  "an init that is no object": (url) => [url, "POST"],
};

const GLOBALS = {
  "the platform's own": () => {},
  "Hono's": () => getRequestListener(() => {}),
  "node-fetch's": () => Object.assign(globalThis, { Request: nodeFetch.Request, Response: nodeFetch.Response }),
};

test.each(Object.keys(GLOBALS))("sends what the platform's fetch sends, with %s Request and Response", async (name) => {
  const { client, emulator, secret, servers } = await startStack();
  const { cert, key, serverCa: ca } = JSON.parse([...secret.versions.values()][0]);
  const dispatcher = new Agent({ connect: { cert, key, ca } });
  setGlobalDispatcher(dispatcher);
  for (const global of ["Request", "Response"]) vi.stubGlobal(global, platform[global]);
  onTestFinished(() => vi.unstubAllGlobals() && dispatcher.close());
  emulator.injectFault("d1Api", { status: 201, headers: { "x-reply": "yes", "content-type": "a/b" }, body: "é" });
  const url = `${servers.d1Origin}/banking/v2/x?a=1`;

  async function observe(send, form, RequestClass) {
    emulator.requests.length = 0;
    const response = await send(...form(url, (init) => new RequestClass(url, init))).catch(() => undefined);
    const sent = emulator.requests.map(({ method, path, body, headers }) => ({
      method,
      path,
      body,
      note: headers["x-note"],
      type: headers["content-type"],
    }));
    const header = (field) => response.headers.get(field);
    return { sent, got: response && [response.status, response.url, header("x-reply"), await response.text()] };
  }

  const expected = {};
  for (const [label, form] of Object.entries(FORMS))
    expected[label] = await observe(platform.fetch, form, platform.Request);
  expect(expected["a Request as init"].sent).toMatchObject([{ method: "POST", body: post.body }]);
  GLOBALS[name]();
  expect(globalThis.Request === platform.Request).toBe(name === "the platform's own");
  for (const RequestClass of new Set([platform.Request, globalThis.Request])) {
    const actual = {};
    for (const [label, form] of Object.entries(FORMS))
      actual[label] = await observe(client().fetch, form, RequestClass);
    expect(actual).toEqual(expected);
  }
});
