import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { afterAll, describe, expect, test } from "vitest";
import { CertificateAuthority } from "../../../infra/emulator/d1/certificate-authority.js";
import { readIdentity, toPem } from "../../../lambda/core/identity/identity.js";
import { failure } from "../../support/failure.js";
import { openssl } from "../../support/openssl.js";

const folder = mkdtempSync(join(tmpdir(), "d1-identity-"));
afterAll(() => rmSync(folder, { recursive: true }));

const rootCa = await CertificateAuthority.create("Root");
const ca = await CertificateAuthority.create("Intermediate", rootCa);
const { key, certificate: leaf } = await ca.issueClient("Bank");
const other = await rootCa.issueClient("Other");
const expired = await ca.issueClient("Old", { fromDays: -9, untilDays: -2 });
const early = await ca.issueClient("New", { fromDays: 2 });
const chain = ca.certificate + rootCa.certificate;
const cert = leaf + chain;
const all = key + cert;
const passphrase = 'pässwörd "1" \\n';
for (const [name, text] of Object.entries({ key, leaf, chain, cert })) writeFileSync(join(folder, name), text);

const run = (command, ...more) => openssl(folder, command, ...more);
const locked = (command) => run(command, "-passout", `pass:${passphrase}`);
const pfx = (options) => locked(`pkcs12 -export -inkey key -in leaf -certfile chain ${options}`.trim());
const json = JSON.stringify;
const base64 = (value) => Buffer.from(value).toString("base64");
const utf16 = (text) => Buffer.from(text, "utf16le");
const read = async (value) => toPem(await readIdentity(value, Date.now()));

const modernPfx = pfx("");
const openPfx = run("pkcs12 -export -inkey key -in leaf -certfile chain -passout pass:");
const encryptedKey = locked("pkcs8 -topk8 -in key").toString();
const traditionalKey = locked("ec -in key -aes256").toString();
writeFileSync(join(folder, "pfx"), openPfx);

const MANGLINGS = {
  "newlines as spaces": (text) => text.replaceAll("\n", " "),
  "newlines removed": (text) => text.replaceAll("\n", ""),
  "literal \\n": (text) => text.replaceAll("\n", "\\n"),
  "literal \\\\r\\\\n": (text) => text.replaceAll("\n", "\\\\r\\\\n"),
  CRLF: (text) => text.replaceAll("\n", "\r\n"),
  CR: (text) => text.replaceAll("\n", "\r"),
  "a byte-order mark": (text) => `\ufeff${text}`,
  "YAML indentation": (text) => text.replace(/^/gm, "    "),
  "quoted mail": (text) => `--- Begin forwarded message ---\n${text.replace(/^/gm, "> ")}`,
  "text between blocks": (text) =>
    text.replaceAll("-----BEGIN", "Bag Attributes\n  localKeyID: 01 00\nsubject=/CN=x\n$&"),
  "typographic dashes and spaces": (text) => text.replaceAll("-----", "\u2014\u2013").replaceAll(" ", "\u00a0"),
  "URL encoding": encodeURIComponent,
  "HTML line breaks": (text) => text.replaceAll("\n", "<br>"),
  "surrounding quotes": (text) => `"${text}"`,
  base64,
  "base64 in lines": (text) => base64(text).replace(/.{76}/g, "$&\r\n"),
  "base64 twice": (text) => base64(base64(text)),
  "base64 of UTF-16": (text) => base64(utf16(`\ufeff${text}`)),
};

describe("gives the same identity as a clean secret", () => {
  test.each(Object.entries(MANGLINGS))("with %s", async (_, mangle) => {
    expect(await read(mangle(all))).toEqual({ cert, key });
    expect(await read(json({ cert: mangle(cert), key: mangle(key) }))).toEqual({ cert, key });
    expect(await read(json({ cert, key: mangle(traditionalKey), passphrase }))).toEqual({ cert, key });
  });

  test.each(
    Object.entries({
      "the documented fields": json({ cert, key }),
      "one PEM, the chain reversed and the key last": rootCa.certificate + ca.certificate + leaf + key,
      "the chain in ca": json({ cert: leaf, key, ca: chain }),
      "swapped fields": json({ cert: key, key: cert }),
      "other names, nesting, arrays and unrelated fields": json({
        tls: { pem: [leaf, chain], private_key: key },
        id: "a".repeat(40),
        n: 1,
      }),
      "an array of lines": json({ cert: cert.split("\n"), key: key.split("\n") }),
      "repeated and unrelated certificates": all + cert + other.certificate,
      "an old key beside it": expired.key + expired.certificate + all,
      "JSON encoded twice": json(json({ cert, key })),
      "JSON in base64": base64(json({ cert, key: encryptedKey, passphrase })),
      "JSON in single quotes, as cmd.exe leaves it": `'${json({ cert, key: encryptedKey, passphrase })}'`,
      "JSON with raw line breaks and a trailing comma": `{"cert":"${cert}",\n"key":"${encryptedKey}","passphrase":${json(passphrase)},}`,
      "JSON in a Markdown fence": `Here it is:\n~~~json\n${json({ cert, key: encryptedKey, passphrase })}\n~~~`,
      "JSON with a note that only looks like JSON": json({ cert, key, note: "{owner: cards}" }),
      "a passphrase with its accents decomposed": json({
        cert,
        key: encryptedKey,
        passphrase: passphrase.normalize("NFD"),
      }),
      "JSON pasted into an RTF file as it is": `{\\rtf1 ${json({ cert, key })}`,
      "stray angle brackets around a line of base64": key + cert.replace(/([A-Za-z]\n.{64}\n)/, "<$1>"),
      "JSON without its quotes": `{cert:${cert},key:${key}}`,
      "JSON in Latin-1": Buffer.from(json({ cert, key: encryptedKey, passphrase }), "latin1"),
      "UTF-16LE": utf16(`\ufeff${json({ cert, key })}`),
      "UTF-16BE": utf16(`\ufeff${all}`).swap16(),
      "UTF-16 with no mark": utf16(all),
      "a SEC1 key after its parameters": run("ecparam -name prime256v1") + run("ec -in key").toString() + cert,
      "a key under the wrong label": run("ec -in key").toString().replaceAll("EC PRIVATE", "RSA PRIVATE") + cert,
      "a key and leaf without their PEM lines": json({
        key: base64(run("pkey -in key -outform DER")),
        leaf: base64(run("x509 -in leaf -outform DER")),
        chain,
      }),
      "a trusted certificate with its text dump":
        key + run("x509 -in leaf -text -trustout -addtrust clientAuth") + chain,
      "an encrypted PKCS#8 key": json({ cert, key: encryptedKey, passphrase }),
      "a triple DES PKCS#8 key": json({
        cert,
        key: locked("pkcs8 -topk8 -in key -v1 PBE-SHA1-3DES").toString(),
        password: passphrase,
      }),
      "a scrypt PKCS#8 key": json({ cert, key: locked("pkcs8 -topk8 -in key -scrypt").toString(), passphrase }),
      "a traditional triple DES key on one line": json({
        cert,
        key: locked("ec -in key -des3").toString().replaceAll("\n", ""),
        passphrase,
      }),
      "a passphrase that is not needed": json({ cert, key, passphrase }),
      "PKCS#7 as PEM": key + run("crl2pkcs7 -nocrl -certfile cert"),
      "PKCS#7 as DER": json({ key, p7b: base64(run("crl2pkcs7 -nocrl -certfile cert -outform DER")) }),
      "PKCS#12 in pfx": json({ pfx: base64(modernPfx), passphrase }),
      "PKCS#12 as SecretBinary": openPfx,
      "PKCS#12 as bare base64": base64(openPfx),
      "PKCS#12 with triple DES, as Windows exports it": json({
        pfx: base64(pfx("-keypbe PBE-SHA1-3DES -certpbe PBE-SHA1-3DES -macalg sha1")),
        passphrase,
      }),
      "PKCS#12 with a SHA-512 MAC": json({ pfx: base64(pfx("-macalg sha512")), passphrase }),
      "PKCS#12 with no encryption or MAC": pfx("-keypbe NONE -certpbe NONE -nomac"),
      "openssl's dump of a PKCS#12 file": run("pkcs12 -in pfx -nodes -passin pass:"),
    }),
  )("from %s", async (_, value) => {
    expect(await read(value)).toEqual({ cert, key });
  });

  test("from an RSA key in PKCS#1, plain or encrypted", async () => {
    run("req -x509 -newkey rsa:2048 -nodes -subj /CN=rsa -keyout rsa.key -out rsa.crt");
    const expected = {
      key: readFileSync(join(folder, "rsa.key"), "utf8"),
      cert: readFileSync(join(folder, "rsa.crt"), "utf8"),
    };
    expect(await read(run("rsa -in rsa.key -traditional") + expected.cert)).toEqual(expected);
    expect(
      await read(json({ ...expected, key: locked("rsa -in rsa.key -traditional -aes128").toString(), passphrase })),
    ).toEqual(expected);
  });

  test("with blocks in any order, each mangled its own way", async () => {
    const blocks = fc.shuffledSubarray([key, leaf, ca.certificate, rootCa.certificate], { minLength: 4 });
    const manglings = fc.array(fc.constantFrom(...Object.values(MANGLINGS)), { minLength: 4, maxLength: 4 });
    await fc.assert(
      fc.asyncProperty(blocks, manglings, fc.string(), async (shuffled, mangle, name) => {
        const fields = shuffled.map((block, index) => [`${name}${index}x`, mangle[index](block)]);
        expect(await read(json(Object.fromEntries(fields)))).toEqual({ cert, key });
      }),
    );
  });
});

test("only serverCa becomes a trust root", async () => {
  expect(await read(json({ cert: leaf, key, ca: chain, server_ca: other.certificate }))).toEqual({
    cert,
    key,
    serverCa: other.certificate,
  });
});

function expectNoKeyMaterial(error) {
  const text = error.stack + json(error);
  for (const secret of [passphrase, ...[key, encryptedKey, other.key].flatMap((pem) => pem.split("\n").slice(1, -3))]) {
    expect(text).not.toContain(secret.slice(0, 16));
  }
}

describe("names the cause, and shows no key material", () => {
  test.each([
    ["an empty secret", " \n", "IDENTITY_MISSING", "nothing has been imported"],
    ["an empty object", "{}", "IDENTITY_MISSING", "nothing has been imported"],
    ["a pending key", json({ key }), "IDENTITY_MISSING", "no certificate has been imported"],
    ["a generated password", "x8#Lq0-aa91(Zk", "IDENTITY_INVALID", "no certificate and no private key"],
    ["no key", cert, "IDENTITY_INVALID", 'no private key for "CN=Bank"'],
    ["a public key for the key", cert + run("pkey -in key -pubout"), "IDENTITY_INVALID", "a public key"],
    ["a CSR for the certificate", key + run("req -new -key key -subj /CN=x"), "IDENTITY_MISSING", "CSR"],
    ["another certificate's key", other.key + cert, "IDENTITY_INVALID", 'another certificate than "CN=Bank"'],
    ["the chain without the leaf", key + chain, "IDENTITY_INVALID", "only CA certificates"],
    ["a missing passphrase", encryptedKey + cert, "IDENTITY_INVALID", "passphrase is needed"],
    ["a traditional key's missing passphrase", traditionalKey + cert, "IDENTITY_INVALID", "passphrase is needed"],
    ["PKCS#12's missing passphrase", modernPfx, "IDENTITY_INVALID", "passphrase is needed"],
    [
      "a wrong passphrase",
      json({ cert, key: encryptedKey, passphrase: "no" }),
      "IDENTITY_INVALID",
      "passphrase does not decrypt",
    ],
    [
      "PKCS#12's wrong passphrase",
      json({ pfx: base64(modernPfx), passphrase: "no" }),
      "IDENTITY_INVALID",
      "passphrase does not decrypt",
    ],
    [
      "RC2",
      json({ pfx: base64(pfx("-legacy")), passphrase }),
      "IDENTITY_INVALID",
      /legacy RC2.*openssl pkcs12 -legacy/,
    ],
    ["an expired certificate", expired.key + expired.certificate, "CERTIFICATE_NOT_CURRENT", '"CN=Old" expired on'],
    ["a future certificate", early.key + early.certificate, "CERTIFICATE_NOT_CURRENT", "not valid until"],
    ["a key cut short", key.slice(0, 120) + cert, "IDENTITY_INVALID", "private key is damaged"],
    [
      "a certificate missing a line",
      key + leaf.replace(/\n.{64}\n/, "\n"),
      "IDENTITY_INVALID",
      "certificate is damaged",
    ],
    ["PKCS#12 cut short", openPfx.subarray(0, 500), "IDENTITY_INVALID", "damaged"],
    [
      "broken JSON with a passphrase",
      `{key:${encryptedKey},passphrase:${passphrase}}`,
      "IDENTITY_INVALID",
      "not valid JSON",
    ],
    [
      "a serverCa that is a path",
      json({ cert, key, serverCa: "ca.pem" }),
      "IDENTITY_INVALID",
      "serverCa holds no certificate",
    ],
    ["a ZIP archive", Buffer.from("PK\x03\x04 and more"), "IDENTITY_INVALID", "ZIP"],
    ["a Java keystore", Buffer.from("feedfeed0000000200", "hex"), "IDENTITY_INVALID", "keytool"],
    ["over 64 KiB", all.padEnd(65_537), "IDENTITY_INVALID", "over 64 KiB"],
    [
      "endless key derivation",
      json({ cert, key: locked("pkcs8 -topk8 -in key -iter 5000001").toString(), passphrase }),
      "IDENTITY_INVALID",
      "rounds",
    ],
  ])("for %s", async (_, value, code, cause) => {
    const error = await failure(read(value));
    expect(error.code).toBe(code);
    expect(error.message).toMatch(cause);
    expectNoKeyMaterial(error);
  });

  test("for any damage to a secret, unless the key is still whole", async () => {
    const samples = [
      all,
      json({ cert, key: encryptedKey, passphrase }),
      json({ pfx: base64(modernPfx), passphrase }),
      openPfx,
    ];
    const edit = fc.tuple(fc.nat(), fc.nat(40), fc.uint8Array({ maxLength: 4 }));
    await fc.assert(
      fc.asyncProperty(
        fc.constantFrom(...samples),
        fc.array(edit, { minLength: 1, maxLength: 3 }),
        async (sample, edits) => {
          const damage = (bytes, [place, cut, insert]) => {
            const at = place % bytes.length;
            return Buffer.concat([bytes.subarray(0, at), insert, bytes.subarray(at + (cut % 2 ? insert.length : cut))]);
          };
          const result = await readIdentity(edits.reduce(damage, Buffer.from(sample)), Date.now()).catch(
            (error) => error,
          );
          if (!(result instanceof Error)) return result.leaf.checkPrivateKey(result.key);
          expectNoKeyMaterial(result);
          return ["IDENTITY_INVALID", "IDENTITY_MISSING", "CERTIFICATE_NOT_CURRENT"].includes(result.code);
        },
      ),
      { numRuns: 600 },
    );
  });

  test("for noise", async () => {
    const noise = fc.oneof(
      fc.uint8Array(),
      fc.json(),
      fc.string({ unit: "binary" }),
      fc.uint8Array().map((bytes) => Buffer.from([0x30, 0x82, ...bytes])),
    );
    await fc.assert(
      fc.asyncProperty(noise, async (value) => (await failure(read(value))).code.startsWith("IDENTITY_")),
      { numRuns: 600 },
    );
  });
});

test("an input of exactly 64 KiB is read", async () => {
  expect(await read(all.padEnd(65_536))).toEqual({ cert, key });
});
