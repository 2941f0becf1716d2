import { expect, test } from "vitest";
import { resolveEndpoint } from "../../../lambda/core/network/endpoint.js";
import { parseBrokerSettings } from "../../../lambda/core/settings/broker.js";
import { SETTINGS } from "../../support/simulation.js";

const keyArn = "arn:aws-cn:kms:cn-north-1:123456789012:key/mrk-1";
const keys = (...list) => JSON.stringify(list);

test("the environment fixes audience and origin, and a base URL moves only the origin", () => {
  const production = { ...SETTINGS, D1_ENVIRONMENT: "production", D1_SUBJECT: "", D1_TOKEN_TABLE: "" };
  const origin = "https://api.d1.thalescloud.io";
  expect(parseBrokerSettings(production)).toMatchObject({
    origin,
    audience: origin,
    subject: "DemoBank01",
    tokenTable: undefined,
  });
  expect(parseBrokerSettings({ ...production, D1_BASE_URL: "https://Gateway.example:8443/" })).toMatchObject({
    origin: "https://gateway.example:8443",
    audience: origin,
  });
});

test.each([
  ["D1_ISSUER_ID", undefined, "is not set"],
  ["D1_ISSUER_ID", "DemoBank01 ", "no spaces"],
  ["D1_ENVIRONMENT", undefined, "is not set"],
  ["D1_ENVIRONMENT", "staging", '"sandbox" or "production"'],
  ["D1_SIGNING_KEYS", undefined, "is not set"],
  ["D1_SIGNING_KEYS", keyArn, "JSON"],
  ["D1_SIGNING_KEYS", "[]", "0 keys"],
  ["D1_SIGNING_KEYS", keys({ keyArn }), "[0].kid"],
  ["D1_SIGNING_KEYS", keys({ kid: "a", keyArn: "alias/d1" }), "not an alias"],
  ["D1_SIGNING_KEYS", keys({ kid: "a", keyArn: keyArn.replace("key/", "alias/") }), "not an alias"],
  ["D1_SIGNING_KEYS", keys({ kid: "a", keyArn }, { kid: "a", keyArn }), "twice"],
  ["D1_SIGNING_KEYS", keys(...[..."abcdef"].map((kid) => ({ kid, keyArn }))), "6 keys"],
  ["D1_MTLS_SECRET_ID", "", "is not set"],
  ["D1_SUBJECT", "a\nb", "characters"],
  ["D1_BASE_URL", "http://gateway.example", "https"],
  ["D1_BASE_URL", "https://gateway.example/d1", "no path"],
  ["D1_BASE_URL", "https://user:hunter2@gateway.example", "user"],
  ["D1_REQUEST_ENCODING", "xml", '"form" or "json"'],
  ["D1_TOKEN_TABLE", "a b", "table"],
])("%s=%s is refused by name", (name, value, hint) => {
  const parse = () => parseBrokerSettings({ ...SETTINGS, [name]: value });
  expect(parse).toThrow(expect.objectContaining({ code: "INVALID_SETTINGS", reason: expect.stringContaining(name) }));
  expect(parse).toThrow(hint);
  expect(parse).toThrow(expect.objectContaining({ message: expect.not.stringMatching(/hunter2|\n/) }));
});

const proxyOf = (variables) => resolveEndpoint("https://api.d1.test", variables).proxy?.href;

test("a proxy is read in either case, with or without a scheme", () => {
  expect(proxyOf({ HTTPS_PROXY: "proxy.example:3128", NO_PROXY: "a" })).toBe("http://proxy.example:3128/");
  expect(proxyOf({ https_proxy: "http://proxy.example:3128", no_proxy: "a" })).toBe("http://proxy.example:3128/");
  expect(proxyOf({ HTTP_PROXY: "http://proxy.example" })).toBeUndefined();
  expect(() => proxyOf({ HTTPS_PROXY: "ftp://user:hunter2@proxy" })).toThrow(/^HTTPS_PROXY(?!.*hunter2)/);
});

test("NO_PROXY names a host with its subdomains, and optionally its port", () => {
  const exempts = (NO_PROXY) => proxyOf({ HTTPS_PROXY: "proxy.example", NO_PROXY }) === undefined;
  const exempting = ["*", "api.d1.test", "a, D1.test", ".d1.test", "a *.d1.test", "d1.test:443"];
  expect([...exempting, "", "1.test", "d1.test:8443", "x.api.d1.test"].filter(exempts)).toEqual(exempting);
});

test("an invisible character in a pasted value is shown", () => {
  expect(() => parseBrokerSettings({ D1_ISSUER_ID: "DemoBank01\u200b" })).toThrow('"DemoBank01\\u200b"');
});

test.each([
  ["D1_BASE_URL", "gateway.example", "it is not a URL"],
  ["D1_BASE_URL", "http://gateway.example", "it does not start with https://"],
  ["D1_BASE_URL", "https://user:hunter2@gateway.example", "it has a user or a password"],
  ["D1_BASE_URL", "https://gateway.example/d1", "it has a path, a query or a fragment"],
  ["D1_SIGNING_KEYS", "[{kid:a}]", "it has a syntax error in line 1"],
  ["D1_SIGNING_KEYS", "{}", "it is an object"],
  ["D1_SIGNING_KEYS", keys(keyArn), "entry 1 is text"],
])("the refusal of %s=%s says that %s", (name, value, problem) => {
  expect(() => parseBrokerSettings({ ...SETTINGS, [name]: value })).toThrow(problem);
});
