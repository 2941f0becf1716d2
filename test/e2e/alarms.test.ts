// Holds the runbook's table of outages true. The alarms come from the synthesized template, and their data from the
// lines that the built code writes.
import { generateKeyPairSync } from "node:crypto";
import { expect, test } from "vitest";
import { readPage } from "../support/docs.js";
import { ALLOW, startMonitoredStack } from "../support/monitored-stack.js";
import { NGINX_PAGE } from "../support/refusals.js";
import { IS_LONG } from "../support/seeds.js";
import { seededRandom } from "../support/simulation.js";
import { times } from "../support/stack.js";

const PROXIES = ["sidecar", "function"];
const ALL_CALLERS = ["classes", ...PROXIES];

/** The traffic that the runbook states. */
const CARDHOLDERS_A_MINUTE = 3;

/** By then the token has just been renewed, so the broker finds a fault as late as it can. */
const HEALTHY_MINUTES = 9;

/** The proxy function counts its other 5xx answers as failed calls too. */
const FOR_5XX = { function: ["CallsFailing"] };

const job = (changes = {}) => ({ cardId: "card-4711", consumerId: "holder-4711", timeoutMs: 20_000, ...changes });
const inject = (target, fault) => (stack) => stack.emulator.injectFault(target, fault);
const disable = (keyOf) => (stack) => Object.assign(keyOf(stack), { state: "Disabled" });
const anotherKey = () => generateKeyPairSync("ec", { namedCurve: "P-256" }).publicKey;
const redeploy = (changes) => (stack, kinds) => Promise.all(kinds.map((kind) => stack.deploy(kind, changes)));
const withoutRoute = (part, changes = {}) =>
  redeploy({ D1_PROXY_ALLOW: JSON.stringify(ALLOW.filter((one) => !one.includes(part))), ...changes });

/** For each row of the table, the faults that it stands for. `continues` marks those that fail no cardholder yet. */
const OUTAGES = {
  "D1's APIs answer 5xx, drop the connection or hang": [
    { start: inject("d1Api", { status: 503 }) },
    { start: inject("d1Api", { reset: true }) },
    { start: inject("d1Api", { hang: true }), timeoutMs: 200 },
  ],
  "A caller may not invoke the broker, or read the secret": [
    { start: redeploy({ D1_BROKER_FUNCTION: "arn:aws:lambda:eu-west-1:123456789012:function:d1-token-broker:gone" }) },
    { start: redeploy({ D1_MTLS_SECRET_ID: "gone" }) },
  ],
  "The proxy function has a wrong setting, or cannot return D1's replies": [
    {
      kinds: ["function"],
      start: redeploy({ D1_MTLS_SECRET_ID: "two words" }),
      alsoFires: { function: ["MintsFailing"] },
    },
    { kinds: ["function"], start: inject("d1Api", { status: 200, body: Buffer.of(0xff) }) },
    { kinds: ["function"], start: inject("d1Api", { status: 200, body: "x".repeat(7 * 1024 * 1024) }) },
  ],
  "D1's APIs answer 429, 401, another 4xx or a redirect": [
    { start: inject("d1Api", { status: 429 }) },
    { start: inject("d1Api", { status: 401 }) },
    { start: inject("d1Api", { status: 404 }) },
    { start: inject("d1Api", { status: 302, headers: { location: "/maintenance" } }) },
  ],
  "A gateway before D1's APIs refuses the certificate": [
    { start: inject("d1Api", { status: 403 }) },
    { start: inject("d1Api", { status: 400, body: NGINX_PAGE }) },
  ],
  "A route of D1 is missing from `allow`, or a service has the wrong token for its sidecar": [
    { kinds: PROXIES, start: withoutRoute("credentials") },
    { kinds: PROXIES, start: withoutRoute("decrypt", { D1_CARD_METRICS: "" }) },
    {
      kinds: ["sidecar"],
      start: redeploy({ D1_PROXY_TOKEN: "another".repeat(6) }),
      alsoFires: { sidecar: ["MintsFailing"] },
    },
  ],
  "The card key is disabled, or Thales encrypts to another key": [
    { start: disable((stack) => stack.cardKey), alsoFires: FOR_5XX },
    { start: ({ d1 }) => Object.assign(d1.cards.issuerKey, { kid: "another" }) },
    { start: ({ d1 }) => Object.assign(d1.cards.issuerKey, { publicKey: anotherKey() }) },
  ],
  "D1's replies have no `encryptedData`, or `allow` lacks `decrypt`": [
    { start: inject("d1Api", { status: 200, body: "{}" }) },
    { kinds: PROXIES, start: withoutRoute("decrypt") },
  ],
  "The login key is disabled, or `allow` lacks `login-token`": [
    { start: disable((stack) => stack.login.key), alsoFires: FOR_5XX },
    { kinds: PROXIES, start: withoutRoute("login-token") },
  ],
  "KMS throttles every request": [
    { start: inject("kms", { errorName: "ThrottlingException" }), timeoutMs: 1000, alsoFires: FOR_5XX },
  ],
  "The signing key is disabled, or D1's token endpoint fails": [
    { start: disable((stack) => stack.signingKey), continues: true },
    { start: inject("d1Token", { status: 400 }), continues: true },
    { start: inject("d1Token", { status: 503 }), continues: true },
  ],
  "The schedule stops": [{ start: (stack) => Object.assign(stack, { isScheduleOn: false }), continues: true }],
  "D1 keeps answering 401 to some caller": [
    { start: inject("d1Api", { status: 401 }), alsoFires: { classes: ["CallsRejected"] }, kinds: ["classes"] },
  ],
  "The secret's current version is unusable": [{ start: ({ secret }) => secret.put("oops"), continues: true }],
  "The certificate has under 30 days left": [
    { start: (stack) => stack.storeCertificate("soon", { validity: { untilDays: 20 } }), continues: true },
  ],
  "The broker cannot use its table": [
    { start: inject("dynamoDb", { errorName: "AccessDeniedException" }), continues: true },
  ],
};

const table = /^\| Outage \|.*\n.*\n((?:\|.*\n)+)/m.exec(readPage("docs/operations.md"))[1];
const ROWS = [...table.matchAll(/^\| (.*) \| (.*) \| (\d+) minutes? \|$/gm)].map(([, outage, names, minutes]) => ({
  outage,
  expected: names.match(/(?<=`)\w+(?=`)/g),
  minutes: Number(minutes),
}));

test("the runbook's table has each outage, and each alarm of the stack", async () => {
  const { alarms } = await startMonitoredStack();
  expect(ROWS.map(({ outage }) => outage)).toEqual(Object.keys(OUTAGES));
  expect(new Set(ROWS.flatMap(({ expected }) => expected))).toEqual(new Set(Object.keys(alarms)));
  for (const name of Object.keys(alarms)) expect(readPage("docs/operations.md")).toContain(`\n| \`${name}\` | `);
});

const CASES = ROWS.flatMap((row) =>
  (OUTAGES[row.outage] ?? []).map((fault, index) => ({ ...row, ...fault, number: index + 1 })),
);

// The short run takes the first fault of each row.
test.each(CASES.filter(({ number }) => IS_LONG || number === 1))(
  "$outage ($number) raises $expected within $minutes minutes",
  async ({ expected, minutes, start, kinds = ALL_CALLERS, timeoutMs = 20_000, continues = false, alsoFires = {} }) => {
    const stack = await startMonitoredStack();
    await Promise.all(kinds.map((kind) => stack.deploy(kind)));
    for (let minute = 0; minute < HEALTHY_MINUTES; minute++) {
      const results = await stack.runMinute(times(CARDHOLDERS_A_MINUTE, () => job()));
      expect(results.flatMap(({ firing }) => firing)).toEqual([]);
    }

    await start(stack, kinds);
    let results;
    for (let minute = 0; minute < minutes; minute++) {
      results = await stack.runMinute(times(CARDHOLDERS_A_MINUTE, () => job({ timeoutMs })));
    }
    for (const { kind, served, firing } of results) {
      expect(firing.toSorted(), kind).toEqual([...expected, ...(alsoFires[kind] ?? [])].sort());
      expect(served, kind).toEqual(times(CARDHOLDERS_A_MINUTE, () => continues));
    }
    expect(stack.metricLines.join()).not.toMatch(/card-4711|holder-4711|4111111111111111/);
  },
);

test("a day on which D1 refuses three cards in ten, with one failure in each quiet hour, raises no alarm", async () => {
  const stack = await startMonitoredStack();
  const [answer] = stack.servers.d1Server.listeners("request");
  stack.servers.d1Server.removeAllListeners("request").on("request", (request, response) => {
    if (request.url.includes("/blocked/")) response.writeHead(403).end('{"errorCode":"CARD_INVALID_STATE"}');
    else if (request.url.includes("/unknown/")) response.writeHead(404).end();
    else if (request.url.includes("/broken/")) response.writeHead(500).end();
    else if (request.url.includes("/garbled/")) response.end('{"encryptedData":"x"}');
    else answer(request, response);
  });
  await Promise.all(ALL_CALLERS.map((kind) => stack.deploy(kind)));
  const random = seededRandom(31);
  const anyCard = () => job({ cardId: random() < 0.3 ? ["blocked", "unknown"][Math.round(random())] : "card-4711" });
  const FAILURES = [{ cardId: "broken" }, { cardId: "garbled" }, { consumerId: "two holders" }, { cardId: "a%2Fb" }];
  const hours = IS_LONG ? 24 : 7;
  const outcomes = [];

  for (let minute = 0; minute < hours * 60; minute++) {
    const quietFailure = FAILURES[Math.floor(minute / 60)];
    const quietJobs = minute % 60 === 30 ? [job(quietFailure)] : [];
    const results = await stack.runMinute(quietFailure ? quietJobs : times(Math.floor(random() * 5), anyCard));
    expect(
      results.flatMap(({ firing }) => firing),
      `minute ${minute}`,
    ).toEqual([]);
    outcomes.push(...results.flatMap(({ served }) => served));
  }
  expect(outcomes.filter((served) => !served).length / outcomes.length).toBeCloseTo(0.3, 1);
});
