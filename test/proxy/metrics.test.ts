import { expect, onTestFinished, test, vi } from "vitest";
import { requestCounter } from "../../lambda/proxy/metrics.js";
import { ENCRYPT_ONLY, runProxy } from "../support/running-proxy.js";

const BROKER = { D1_METRICS: "true", D1_BROKER_FUNCTION: "broker" };
const KEYS = { D1_CARD_METRICS: "cards", D1_LOGIN_METRICS: "logins" };
const SETTINGS = { broker: BROKER, keys: KEYS, all: { ...BROKER, ...KEYS } };

/** The counts that one request raises. */
function countsOf(transport, metrics, entry) {
  const write = vi.spyOn(process.stdout, "write").mockReturnValue(true);
  onTestFinished(() => write.mockRestore());
  requestCounter(SETTINGS[metrics], transport)(entry);
  const lines = write.mock.calls.map(([line]) => JSON.parse(line));
  return lines.flatMap((line) => Object.keys(line).filter((name) => /^[A-Z]/.test(name) && line[name] === 1)).join(" ");
}

const failed = (route, status, code) => ({ route, status, code });

test.each([
  ["sidecar", "all", { route: "d1", status: 200, d1Status: 200 }, "Calls"],
  ["sidecar", "all", { route: "d1", status: 429, d1Status: 429 }, "Calls CallRejections"],
  ["sidecar", "all", { route: "d1", status: 304, d1Status: 304 }, "Calls"],
  ["sidecar", "all", { route: "d1", status: 502, d1Status: 503 }, "Calls CallFailures"],
  ["sidecar", "all", { route: "d1", code: "ABORTED" }, "Calls CallFailures"],
  ["sidecar", "all", failed("d1", 503, "PROXY_BUSY"), "Calls CallFailures"],
  ["function", "all", { ...failed("d1", 502, "D1_BAD_REPLY"), d1Status: 200 }, "Calls CallFailures"],
  ["sidecar", "all", failed("d1", 400, "INVALID_REQUEST"), "ProxyRejections"],
  ["sidecar", "keys", failed("d1", 403, "ROUTE_NOT_ALLOWED"), ""],
  ["sidecar", "all", { route: "decrypt", status: 200 }, "Decryptions"],
  ["sidecar", "all", failed("decrypt", 403, "ROUTE_NOT_ALLOWED"), "Decryptions DecryptionFailures"],
  ["sidecar", "broker", failed("decrypt", 403, "ROUTE_NOT_ALLOWED"), "ProxyRejections"],
  ["sidecar", "broker", failed("encrypt", 503, "INVALID_SETTINGS"), "ProxyRejections"],
  ["sidecar", "broker", failed("decrypt", 400, "JWE_KEY_UNKNOWN"), ""],
  ["sidecar", "broker", failed("login-token", 503, "SIGNING_UNAVAILABLE"), ""],
  ["function", "broker", failed("login-token", 503, "SIGNING_UNAVAILABLE"), "Calls CallFailures"],
  ["function", "all", { status: 200 }, ""],
  ["function", "all", failed(undefined, 400, "INVALID_REQUEST"), "ProxyRejections"],
  ["function", "keys", failed(undefined, 400, "INVALID_REQUEST"), "Decryptions DecryptionFailures Mints MintFailures"],
])("the %s, with metrics for %s, counts %j as: %s", (transport, metrics, entry, expected) => {
  expect(countsOf(transport, metrics, entry)).toBe(expected);
});

test("a probe with no token is not counted, and a service with a wrong token is", async () => {
  const { raw, send, entries, waitForEntries } = await runProxy({ ...ENCRYPT_ONLY, ...KEYS });
  await raw("POST /_proxy/decrypt HTTP/1.1\r\nconnection: close\r\n\r\n");
  await send("/_proxy/decrypt", { method: "POST", headers: { authorization: "Bearer wrong" } });
  await waitForEntries(() => entries.filter(({ status }) => status === 401).length === 2);
  expect(entries.filter((entry) => entry._aws)).toMatchObject([{ DecryptionFailures: 1, reason: expect.any(String) }]);
});
