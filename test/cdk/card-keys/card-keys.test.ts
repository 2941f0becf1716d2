import { generateKeyPairSync, X509Certificate } from "node:crypto";
import { CfnParameter, Stack } from "aws-cdk-lib";
import { Template } from "aws-cdk-lib/assertions";
import { Role, ServicePrincipal } from "aws-cdk-lib/aws-iam";
import { Key, KeySpec, KeyUsage } from "aws-cdk-lib/aws-kms";
import { AwsSolutionsChecks } from "cdk-nag";
import { expect, test } from "vitest";
import { readThalesKey } from "../../../infra/cdk/card-keys/thales-key.js";
import { D1CardKeys } from "../../../infra/cdk/index.js";
import { CertificateAuthority } from "../../../infra/emulator/d1/certificate-authority.js";
import {
  allow,
  arnOf,
  build,
  caller,
  HERE,
  KEY_ARN,
  newApp,
  otherStack,
  resource,
  statements,
  text,
  variables,
} from "../../support/cdk.js";

const KEY = "CardKeysDecryptionKeyInitial42613F47";
const ca = await CertificateAuthority.create("CA");
const { certificate, key: privatePem } = await ca.issueClient("Thales");
const { publicKey } = new X509Certificate(certificate);
const pem = publicKey.export({ format: "pem", type: "spki" });
const jwk = { ...publicKey.export({ format: "jwk" }), kid: "t-1" };
const encryptionKey = { kid: "t-1", publicKey: pem };
const pair = (namedCurve) => generateKeyPairSync("ec", { namedCurve });

function buildKeys(props = (_stack) => ({ encryptionKey })) {
  const app = newApp();
  const stack = new Stack(app, "Test", { env: HERE });
  return { app, stack, keys: new D1CardKeys(stack, "CardKeys", props(stack)) };
}

test.each(
  Object.entries({
    "SPKI PEM": pem,
    "PEM on one line": pem.replaceAll("\n", " "),
    "PEM with literal \\n": pem.replaceAll("\n", "\\n"),
    "indented PEM with CRLF and a word before it": `Key:\r\n${pem.replaceAll("\n", "\r\n    ")}`,
    "bare base64": pem.replace(/-----.*?-----/g, ""),
    "a UTF-16 file read as UTF-8": Buffer.from(`\ufeff${pem}`, "utf16le").toString(),
    "a certificate": certificate,
    "a certificate after its CA": ca.certificate + certificate,
    "a JWK": jwk,
    "a JWK as text": `\ufeff${JSON.stringify(jwk, undefined, 2)}`,
    "a JWK with curly quotes": JSON.stringify(jwk).replaceAll('"', "\u201d"),
    "a key set": { keys: [{ ...pair("P-256").publicKey.export({ format: "jwk" }), kid: "other" }, jwk] },
  }),
)("Thales's key is read from %s", (_, given) => {
  expect(readThalesKey({ kid: "t-1", publicKey: given })).toEqual(encryptionKey);
});

test("the kid defaults to that of the JWK", () => {
  expect(readThalesKey({ publicKey: jwk })).toEqual(encryptionKey);
});

test.each([
  ["is a private key", privatePem],
  ["is a private key", privatePem.replace(/-----.*?-----/g, "")],
  ["is a private key", certificate + privatePem],
  ["is a private key", pair("P-256").privateKey.export({ format: "jwk" })],
  ["is a secp384r1 key", pair("P-384").publicKey.export({ format: "pem", type: "spki" })],
  ["is a secp256k1 key", pair("secp256k1").publicKey.export({ format: "jwk" })],
  ["not a valid JWK", { ...jwk, x: jwk.y }],
  ["has another kid", { ...jwk, kid: "t-2" }],
  ["is a signing key", { ...jwk, use: "sig" }],
  ["is truncated", pem.slice(0, 100)],
  ["holds 2 keys", pem + pem],
  ["not a public key", "./thales.pem"],
  ["neither text nor a JWK", Buffer.from(pem)],
])("synthesis says that the key %s, and does not quote it", (message, given) => {
  const make = () => buildKeys(() => ({ encryptionKey: { kid: "t-1", publicKey: given } }));
  expect(make).toThrow(message);
  expect(make).not.toThrow(/[\w+/-]{40}/);
});

test("the decryption key keeps its logical ID, is retained, and has outputs", () => {
  const { Resources, Outputs } = Template.fromStack(buildKeys().stack).toJSON();
  expect(Object.keys(Resources)).toEqual([KEY]);
  expect(Resources[KEY]).toMatchObject({
    DeletionPolicy: "RetainExceptOnCreate",
    UpdateReplacePolicy: "Retain",
    Properties: { KeySpec: "ECC_NIST_P256", KeyUsage: "KEY_AGREEMENT" },
  });
  expect(JSON.stringify(Resources[KEY])).not.toMatch(/MultiRegion|Replicate|CreateGrant|kms:\*/);
  expect(Object.values(Outputs).map(({ Value }) => Value)).toEqual([arnOf(KEY), { Ref: KEY }]);
});

test("multiRegion is chosen for all new keys, or for one beside a key that exists", () => {
  const flags = (props) =>
    Object.values(Template.fromStack(buildKeys(() => props).stack).toJSON().Resources).map(({ Properties }) => ({
      multiRegion: Properties.MultiRegion,
      actions: Properties.KeyPolicy.Statement[0].Action,
    }));
  const replicable = { multiRegion: true, actions: expect.arrayContaining(["kms:ReplicateKey"]) };
  const regional = { multiRegion: undefined, actions: expect.not.arrayContaining(["kms:ReplicateKey"]) };
  expect(flags({ multiRegion: true })).toEqual([replicable]);
  expect(flags({ decryptionKeys: [{ id: "Initial" }, { id: "Next", multiRegion: true }] })).toEqual([
    regional,
    replicable,
  ]);
});

test("connect grants nothing, and with decrypt only DeriveSharedSecret; cdk-nag finds nothing", () => {
  const { app, stack, keys } = buildKeys((scope) => ({
    encryptionKey,
    decryptionKeys: [{ id: "Initial" }, { id: "Old", kid: "2025", key: Key.fromKeyArn(scope, "Old", KEY_ARN) }],
  }));
  expect(new AwsSolutionsChecks().validateScope(app).violations).toEqual([]);
  const other = otherStack(stack);
  keys.connect(caller(stack));
  keys.connect(caller(other), { decrypt: true, name: "eu" });
  Template.fromStack(stack).resourceCountIs("AWS::IAM::Policy", 0);
  expect(variables(stack, "Caller")).toEqual({ D1_ENCRYPTION_KEY: JSON.stringify(encryptionKey) });
  expect(statements(other, "Caller")).toEqual([
    allow("kms:DeriveSharedSecret", [{ "Fn::ImportValue": expect.stringContaining(KEY) }, KEY_ARN]),
  ]);
  expect(Object.keys(variables(other, "Caller"))).toEqual(["D1_ENCRYPTION_KEY_EU", "D1_DECRYPTION_KEYS_EU"]);
  expect(text(variables(other, "Caller").D1_DECRYPTION_KEYS_EU)).toContain(`{"kid":"2025","keyArn":"${KEY_ARN}"}]`);
});

test("encryption and decryption each work alone, and a CDK token is passed through", () => {
  const { stack, keys } = buildKeys((scope) => ({
    encryptionKey: { kid: "t-1", publicKey: new CfnParameter(scope, "Pem").valueAsString },
    decryptionKeys: [],
  }));
  const fn = caller(stack);
  const decryptOnly = new D1CardKeys(stack, "DecryptOnly");
  expect(() => keys.connect(fn, { decrypt: true })).toThrow("has no decryptionKeys");
  expect(() => decryptOnly.connect(fn)).toThrow("has no encryptionKey");
  keys.connect(fn);
  decryptOnly.connect(fn, { decrypt: true });
  expect(() => new D1CardKeys(stack, "Third", { encryptionKey, decryptionKeys: [] }).connect(fn)).toThrow(
    "already connected",
  );
  Template.fromStack(stack).resourceCountIs("AWS::KMS::Key", 1);
  expect(text(variables(stack, "Caller").D1_ENCRYPTION_KEY)).toBe('{"kid":"t-1","publicKey":"{"Ref":"Pem"}"}');
});

test("the broker's role never gets a card key", () => {
  const { stack, broker } = build();
  const keys = new D1CardKeys(stack, "CardKeys");
  for (const fn of [broker.function, caller(stack, { role: broker.function.role })]) {
    expect(() => keys.connect(fn, { decrypt: true })).toThrow("broker's role");
  }
  keys.connect(
    caller(stack, { role: new Role(stack, "R", { assumedBy: new ServicePrincipal("lambda.amazonaws.com") }) }, "Own"),
    { decrypt: true },
  );
  expect(JSON.stringify([statements(stack, "BrokerRole"), resource(stack, "Broker", "AWS::KMS::Key")])).not.toContain(
    "Derive",
  );
});

test.each([
  ["no key at all", () => ({ decryptionKeys: [] })],
  ["encryptionKey.kid is not set", () => ({ encryptionKey: { publicKey: pem } })],
  ['the kid "k" twice', () => ({ decryptionKeys: ["A", "B"].map((id) => ({ id, kid: "k" })) })],
  [
    "for SIGN_VERIFY",
    (scope) => ({
      decryptionKeys: [
        { id: "A", key: new Key(scope, "K", { keySpec: KeySpec.ECC_NIST_P256, keyUsage: KeyUsage.SIGN_VERIFY }) },
      ],
    }),
  ],
  [
    "multiRegion cannot be chosen",
    (scope) => ({ decryptionKeys: [{ id: "A", multiRegion: true, key: Key.fromKeyArn(scope, "K", KEY_ARN) }] }),
  ],
])("synthesis fails with: %s", (message, props) => {
  expect(() => buildKeys(props)).toThrow(message);
});

test("a caller in another region is told to use a replica", () => {
  const { stack, keys } = buildKeys();
  expect(() => keys.connect(caller(otherStack(stack, { region: "us-east-1" })), { decrypt: true })).toThrow("replica");
});
