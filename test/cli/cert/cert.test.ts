import { spawn } from "node:child_process";
import { createPublicKey, X509Certificate } from "node:crypto";
import { once } from "node:events";
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { ServiceError } from "../../../infra/emulator/aws/service.js";
import { CertificateAuthority } from "../../../infra/emulator/d1/certificate-authority.js";
import { CLI, runCli } from "../../support/cli.js";
import { openssl } from "../../support/openssl.js";
import { failure, startStack, temporaryFolder, times } from "../../support/stack.js";

const SUBJECT = [
  "--country",
  "fr",
  "--state",
  "S",
  "--locality",
  "L",
  "--organization",
  "O",
  "--unit",
  "U",
  "--common-name",
  "a/b",
];

async function start(options = {}) {
  const stack = await startStack(options);
  const { emulator, secret } = stack;
  const cwd = temporaryFolder();
  async function cert(args, { env = {}, input = "" } = {}) {
    const result = await runCli(["cert", ...args, "--function", "d1-token-broker", "--json"], {
      cwd,
      input,
      env: { ...emulator.env, ...env },
    });
    expect(result.stdout + result.stderr).not.toMatch(/PRIVATE KEY|MIGH|hunter2/);
    return { code: result.code, ...JSON.parse(result.stdout) };
  }
  function save(files) {
    for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content);
    return Object.keys(files);
  }
  const stage = (name) => secret.versions.get(secret.stages.get(name));
  const keyOf = (csr) => save({ csr }) && openssl(cwd, "req -in csr -noout -verify -pubkey").toString();
  /** The name that D1 sees when a cold broker and a new client call it. */
  async function liveName() {
    await emulator.recycleBroker();
    expect((await stack.client().fetch(stack.cardPath)).status).toBe(200);
    return emulator.requests.at(-1).clientName;
  }
  return { ...stack, cwd, cert, save, stage, keyOf, liveName, ca: stack.servers.clientCa };
}

describe("cert request", () => {
  test("stores the key as pending, writes no file, and leaves the live identity alone", async () => {
    const { cert, stage, keyOf, cwd } = await start();
    const live = stage("AWSCURRENT");
    const { csr } = await cert(["request", ...SUBJECT]);
    expect(readdirSync(cwd)).toEqual([]);
    expect(keyOf(csr)).toBe(
      createPublicKey(JSON.parse(stage("AWSPENDING")).key).export({ format: "pem", type: "spki" }),
    );
    expect(stage("AWSCURRENT")).toBe(live);
  });

  test("in an empty secret, the broker says that the certificate is still to come", async () => {
    const { cert, invoke } = await start({ onboarded: false });
    await cert(["request", ...SUBJECT]);
    expect(await failure(invoke())).toMatchObject({
      code: "IDENTITY_MISSING",
      fix: expect.stringContaining("cert import"),
    });
  });

  test("takes every character of a subject as it is, with RSA 4096 too", async () => {
    const { cert, keyOf, cwd, emulator, save, liveName } = await start();
    const name = '#1/Zürich, "A+B" \\ 銀行=x';
    const { csr } = await cert(["request", ...SUBJECT, "--common-name", name, "--key-type", "rsa4096"]);
    expect(createPublicKey(keyOf(csr)).asymmetricKeyDetails.modulusLength).toBe(4096);
    expect(openssl(cwd, "req -in csr -noout -subject -nameopt utf8,sep_multiline").toString()).toContain(
      `CN=${name}\n`,
    );
    await cert(["import", ...save({ chain: await emulator.signCsr(csr) })]);
    expect(await liveName()).toContain("銀行");
    expect((await cert(["request"])).subject).toEqual({ C: "FR", ST: "S", L: "L", O: "O", OU: "U", CN: name });
  });

  test("run again, it keeps the pending key; replaced on purpose, the old CSR can still be answered", async () => {
    const { cert, keyOf, emulator, save, stage } = await start();
    const first = await cert(["request", ...SUBJECT]);
    const again = await cert(["request", "--unit", "Other"]);
    expect(again).toMatchObject({ newKey: false, subject: { OU: "Other", CN: "a/b" } });
    expect(keyOf(again.csr)).toBe(keyOf(first.csr));
    expect(await cert(["request", "--key-type", "rsa4096"])).toMatchObject({
      code: 1,
      error: { fix: expect.stringContaining("--replace-pending") },
    });

    expect(keyOf((await cert(["request", "--replace-pending"])).csr)).not.toBe(keyOf(first.csr));
    const pending = stage("AWSPENDING");
    expect((await cert(["import", ...save({ late: await emulator.signCsr(first.csr) })])).keySource).toBe("replaced");
    expect(stage("AWSPENDING")).toBe(pending);
  });

  test("names what the subject lacks, and stores nothing", async () => {
    const { cert, secret } = await start({ onboarded: false });
    expect((await cert(["request", ...SUBJECT.slice(0, 8)])).error.fix).toContain("Add --unit, --common-name");
    expect((await cert(["request", ...SUBJECT, "--country", "France"])).error.reason).toContain("--country");
    expect(secret.versions.size).toBe(0);
  });
});

describe("cert import", () => {
  test("pairs with the pending key, then with the live key, keeping chain and serverCa", async () => {
    const { cert, emulator, save, stage, liveName, ca, cwd } = await start();
    const { csr } = await cert(["request", ...SUBJECT]);
    save({ chain: await emulator.signCsr(csr), renewed: await ca.signRequest(csr, { untilDays: 700 }) });
    openssl(cwd, "crl2pkcs7 -nocrl -certfile chain -outform DER -out reply.p7b");
    openssl(cwd, "x509 -in renewed -outform DER -out renewed.cer");

    expect(await cert(["import", "reply.p7b"])).toMatchObject({
      code: 0,
      changed: true,
      keySource: "pending",
      warnings: [],
    });
    expect(stage("AWSPENDING")).toBeUndefined();
    expect(await cert(["import", "renewed.cer"])).toMatchObject({ keySource: "live", daysLeft: 699, issuers: 1 });
    expect(Object.keys(JSON.parse(stage("AWSCURRENT")))).toEqual(["cert", "key", "serverCa"]);
    expect(await liveName()).toBe("a/b");
  });

  test("takes an own key or PKCS#12 file, with the passphrase from a file or variable and never an argument", async () => {
    const { cert, save, liveName, ca, cwd } = await start();
    const { key, certificate } = await ca.issueClient("Own");
    save({ key, certificate, ca: ca.certificate, pass: Buffer.from("\ufeffhunter2\r\n", "utf16le") });
    openssl(cwd, "pkcs12 -export -inkey key -in certificate -certfile ca -passout pass:hunter2 -out own.txt");

    expect((await cert(["import", "own.txt"])).error.reason).toMatch(/^own.txt: A passphrase is needed/);
    expect((await cert(["import", "own.txt", "--passphrase=hunter2"])).error.fix).toContain("--passphrase-file");
    expect(await cert(["import", "own.txt", "--passphrase-file", "pass"])).toMatchObject({
      changed: true,
      keySource: "file",
    });
    expect(await cert(["import", "own.txt"], { env: { D1_PASSPHRASE: "hunter2" } })).toMatchObject({
      code: 0,
      changed: false,
    });
    expect(await cert(["import", "ca", "-", "certificate"], { input: key })).toMatchObject({ code: 0, changed: false });
    expect(await liveName()).toBe("Own");
  });

  test.runIf(process.platform === "linux").each([
    ["hunter2\r", 0, "Imported: CN=Own"],
    ["\u0003", 1, "No passphrase was entered"],
  ])("at a terminal it asks for the passphrase without echoing it: %j", async (typed, code, outcome) => {
    const { save, ca, cwd, emulator } = await start();
    save(await ca.issueClient("Own"));
    openssl(cwd, "pkcs8 -topk8 -in key -passout pass:hunter2 -out locked");
    const command = `"${process.execPath}" "${CLI}" cert import --function d1-token-broker locked certificate`;
    const terminal = spawn("script", ["-qec", command, "/dev/null"], { cwd, env: { ...process.env, ...emulator.env } });
    let screen = "";
    terminal.stdout.on("data", (chunk) => {
      screen += chunk;
      if (screen.endsWith("Passphrase: ")) terminal.stdin.write(typed);
    });
    expect((await once(terminal, "close"))[0]).toBe(code);
    expect(screen).toContain(outcome);
    expect(screen).not.toContain("hunter2");
  });

  test("mends an unreadable secret", async () => {
    const { cert, save, secret, liveName, ca, servers } = await start();
    secret.put("-----BEGIN PRIVATE KEY-----");
    save({ server: servers.serverCa.certificate });
    const files = save({ ...(await ca.issueClient("Mended")), ca: ca.certificate });
    expect((await cert(["import", ...files, "--server-ca", "server"])).warnings).toEqual([
      expect.stringContaining("could not be read"),
    ]);
    expect(await liveName()).toBe("Mended");
  });

  test("writes nothing when a check fails", async () => {
    const { cert, save, secret, ca, servers } = await start();
    const lapsed = await CertificateAuthority.create("Lapsed", servers.clientRoot, { untilDays: -1 });
    const unknown = await CertificateAuthority.create("Unknown");
    const { csr } = await cert(["request", ...SUBJECT]);
    const before = [...secret.stages];
    const cases = [
      [{ a: (await ca.issueClient("Stray")).certificate }, 'another certificate than "CN=Stray"'],
      [{ a: ca.certificate }, "only CA certificates"],
      [await ca.issueClient("Old", { fromDays: -9, untilDays: -1 }), "expired on"],
      [await ca.issueClient("Early", { fromDays: 1 }), "not valid until"],
      [{ ...(await lapsed.issueClient("Fine")), ca: lapsed.certificate }, '"CN=Lapsed" expired'],
      [{ ...(await unknown.issueClient("Fine")), ca: servers.clientRoot.certificate }, "chain is broken"],
      [await ca.issueServer(), "not for TLS clients"],
      [{ a: csr }, "a is a certificate request"],
      [{ a: "" }, "holds no certificate"],
      [{ a: Buffer.alloc(1_000_000) }, "over 64 KiB"],
    ];
    for (const [files, cause] of cases) {
      expect(await cert(["import", ...save(files)])).toMatchObject({
        code: 1,
        error: { reason: expect.stringContaining(cause) },
      });
    }
    expect((await cert(["import", "absent.pem"])).error.reason).toBe("absent.pem cannot be read (ENOENT).");
    expect([...secret.stages]).toEqual(before);
  });
});

describe("trying before promoting", () => {
  const strangerFiles = async (save) => {
    const ca = await CertificateAuthority.create("The other environment's CA");
    return save({ ...(await ca.issueClient("Stranger")), ca: ca.certificate });
  };

  test("a certificate that D1 refuses changes nothing, unless it is forced", async () => {
    const { cert, save, secret, liveName, invoke, metric } = await start();
    const files = await strangerFiles(save);
    const stages = [...secret.stages];
    const token = await invoke();
    expect(await cert(["import", ...files])).toMatchObject({
      code: 1,
      error: {
        reason: expect.stringMatching(/^Nothing was changed.*CN=Stranger/),
        fix: expect.stringContaining("--force"),
      },
    });
    expect([...secret.stages]).toEqual(stages);
    expect(await invoke()).toEqual(token);
    expect(metric("RenewalFailures")).toEqual([]);

    // Twice, so that the version that works would fall out of its stage.
    for (const _ of [1, 2]) {
      expect(await cert(["import", "--force", ...(await strangerFiles(save))])).toMatchObject({
        code: 0,
        proven: false,
      });
    }
    expect(await liveName()).toBe("DemoBank01");
    expect((await cert(["import", ...(await strangerFiles(save))])).code).toBe(1);
    expect(await cert(["rollback"])).toMatchObject({ subject: "CN=DemoBank01", proven: true });
    expect((await cert(["rollback"])).error.reason).toMatch(/^Nothing was changed.*previous one/);
    expect(await cert(["rollback", "--force"])).toMatchObject({ subject: "CN=Stranger", proven: false });
  });

  test.each([
    ["D1 is down", ({ emulator }) => emulator.injectFault("d1Token", { status: 503 }), "D1_UNAVAILABLE"],
    ["the kid is not registered", ({ d1 }) => d1.authorization.publicKeys.clear(), "D1_REFUSED"],
    [
      "Invoke is denied",
      ({ broker }) => {
        broker.invoke = () => {
          throw new ServiceError("AccessDeniedException", "No.", 403);
        };
      },
      "BROKER_INACCESSIBLE",
    ],
  ])("when %s, it imports and says that this is unproven", async (_, spoil, code) => {
    const stack = await start();
    spoil(stack);
    const reply = await stack.cert(["import", ...stack.save(await stack.ca.issueClient("New"))]);
    expect(reply).toMatchObject({ code: 0, changed: true, proven: false, unprovenBecause: { code } });
    expect(new X509Certificate(JSON.parse(stack.stage("AWSCURRENT")).cert).subject).toBe("CN=New");
  });

  test("a caller can have only staged versions tried, and only so often", async () => {
    const { invoke, secret, emulator } = await start();
    const secretVersionId = secret.put([...secret.versions.values()][0], []);
    const trial = () => invoke({ action: "try-certificate", secretVersionId });
    for (const _ of times(9, String)) expect((await trial()).error.reason).toContain("none of the stages");
    expect((await failure(trial())).code).toBe("RATE_LIMITED");
    expect(emulator.counts.exchanges).toBe(0);
  });

  test.each([true, false])(
    "the first import succeeds, where AWSPENDING is dropped by itself: %s",
    async (dropsPending) => {
      const { cert, save, secret, emulator, stage } = await start({ onboarded: false });
      secret.dropsPending = dropsPending;
      const chain = await emulator.signCsr((await cert(["request", ...SUBJECT])).csr);
      expect(await cert(["import", ...save({ chain })])).toMatchObject({ code: 0, warnings: [] });
      expect(stage("AWSPENDING")).toBeUndefined();
    },
  );

  test("the leaf, then the leaf with its CA, rolls back to the one that worked; a corrected leaf is then taken", async () => {
    const { cert, save, servers, emulator, ca } = await start();
    const nextCa = await CertificateAuthority.create("Next CA", servers.clientRoot);
    const { csr } = await cert(["request", ...SUBJECT]);
    save({ leaf: await nextCa.signRequest(csr), ca: nextCa.certificate, corrected: await ca.signRequest(csr) });
    emulator.injectFault("d1Token", { status: 503 });
    await cert(["import", "leaf"]);
    await cert(["import", "leaf", "ca"]);
    expect((await cert(["rollback"])).subject).toBe("CN=DemoBank01");
    emulator.clearFaults();
    emulator.advanceTime(30_000);
    expect(await cert(["import", "corrected"])).toMatchObject({ code: 0, proven: true, keySource: "previous" });
  });

  test("a chain topped by a lapsed cross-certificate is imported without it", async () => {
    const { cert, save, ca, servers, cwd } = await start();
    save({ ...(await ca.issueClient("New")), ca: ca.certificate, root: servers.clientRoot.certificate });
    openssl(cwd, "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=Old -keyout old.key -out old");
    openssl(cwd, "x509 -in root -CA old -CAkey old.key -days -1 -out cross");
    expect(await cert(["import", "key", "certificate", "ca", "cross"])).toMatchObject({
      proven: true,
      issuers: 1,
      warnings: [expect.stringContaining("outside its dates")],
    });
  });
});

test("cert status shows each version's role, and a long name gets a warning", async () => {
  const { cert, secret } = await start();
  secret.put("oops");
  const { warnings } = await cert(["request", ...SUBJECT, "--common-name", "x".repeat(65)]);
  expect(warnings).toEqual([expect.stringContaining("--common-name is over 64")]);
  expect((await cert(["status"])).versions).toMatchObject([
    { role: "live", problem: expect.stringContaining("no certificate") },
    { role: "previous", subject: "CN=DemoBank01", daysLeft: 364 },
    { role: "pending", subject: expect.stringContaining("C=FR, ST=S") },
  ]);
});

describe("cert rollback", () => {
  test("brings the previous certificate back, even after the same import twice", async () => {
    const { cert, save, liveName, ca } = await start();
    const files = save(await ca.issueClient("New"));
    await cert(["import", ...files]);
    await cert(["import", ...files]);
    expect((await cert(["rollback"])).subject).toBe("CN=DemoBank01");
    expect(await liveName()).toBe("DemoBank01");
    expect((await cert(["rollback"])).subject).toBe("CN=New");
  });

  test("refuses when there is nothing that would work to go back to", async () => {
    const { cert, secret, storeCertificate, stage } = await start();
    expect((await cert(["rollback"])).error.reason).toContain("no previous version");
    secret.put("oops");
    await storeCertificate("Good");
    expect(await cert(["rollback"])).toMatchObject({
      code: 1,
      error: { reason: expect.stringContaining("would not work") },
    });
    secret.put(openssl(".", "req -x509 -newkey rsa:512 -nodes -subj /CN=weak -keyout -"));
    await storeCertificate("Good");
    expect((await cert(["rollback", "--force"])).error.reason).toContain("cannot be used for TLS");
    expect(new X509Certificate(JSON.parse(stage("AWSCURRENT")).cert).subject).toBe("CN=Good");
  });
});

test("a pending or live version that cannot be decrypted is blamed on the KMS key, and the request is kept", async () => {
  const { cert, secret } = await start();
  await cert(["request", ...SUBJECT]);
  const pending = secret.stages.get("AWSPENDING");
  secret.undecryptable.add(pending);
  expect((await cert(["request"])).error.fix).toContain("enable the KMS key");
  expect(secret.stages.get("AWSPENDING")).toBe(pending);
  secret.undecryptable.add(secret.stages.get("AWSCURRENT"));
  expect((await cert(["status"])).error.fix).toContain("enable the KMS key");
});

test("old versions that cannot be decrypted get a warning, and status tells two certificates of one subject apart", async () => {
  const { cert, save, secret, emulator, stage, ca } = await start();
  const abandoned = (await cert(["request", ...SUBJECT])).csr;
  const { csr } = await cert(["request", "--replace-pending"]);
  await cert(["import", ...save({ first: await emulator.signCsr(csr) })]);
  // Every version but the next is under the secret's old KMS key, which is now disabled.
  secret.put(stage("AWSCURRENT"));
  for (const id of secret.versions.keys()) if (id !== secret.stages.get("AWSCURRENT")) secret.undecryptable.add(id);

  const renewed = await cert(["import", ...save({ second: await emulator.signCsr(csr) })]);
  expect(renewed).toMatchObject({
    code: 0,
    proven: true,
    warnings: expect.arrayContaining([expect.stringMatching(/D1KEY-.*cannot be decrypted/)]),
  });
  const late = await cert(["import", ...save({ late: await emulator.signCsr(abandoned) })]);
  expect(late.error.fix).toContain("enable the KMS key");

  const { code, versions } = await cert(["status"]);
  const marks = ["AWSCURRENT", "AWSPREVIOUS"].map((name) => {
    const { serialNumber, fingerprint256 } = new X509Certificate(JSON.parse(stage(name)).cert);
    return { serialNumber, fingerprint256, issuer: new X509Certificate(ca.certificate).subject };
  });
  expect(code).toBe(0);
  expect(versions.slice(0, 2)).toMatchObject(marks);
  expect(versions[2]).toMatchObject({ role: "replaced", problem: expect.stringContaining("decrypt") });
  expect(marks[0].serialNumber).not.toBe(marks[1].serialNumber);
});
