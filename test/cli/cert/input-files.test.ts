import { X509Certificate } from "node:crypto";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, test, vi } from "vitest";
import { readFiles } from "../../../infra/cli/cert/input-files.js";
import { CertificateAuthority } from "../../../infra/emulator/d1/certificate-authority.js";
import { PassphraseContext } from "../../../lambda/core/identity/formats/passphrase.js";
import { readIdentity } from "../../../lambda/core/identity/identity.js";
import { openssl } from "../../support/openssl.js";
import { failure } from "../../support/stack.js";

const folder = mkdtempSync(join(tmpdir(), "d1-files-"));
afterAll(() => rmSync(folder, { recursive: true }));

const ca = await CertificateAuthority.create("CA");
const { key, certificate: leaf } = await ca.issueClient("Bank");
const pem = leaf + ca.certificate;
const [leafDer, caDer] = [leaf, ca.certificate].map((one) => new X509Certificate(one).raw);
const bytes = (...pieces) => Buffer.concat(pieces.map((piece) => Buffer.from(piece)));

function save(name, content) {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}
save("all", key + pem);
const read = (content, options = {}) => readFiles([save("given", content)], options);
const pfx = (options) => openssl(folder, `pkcs12 -export -in all ${options}`);

const base64Lines = (content) => Buffer.from(content).toString("base64").replace(/.{76}/g, "$&\r\n");
const attachment = (name, content, type = "application/octet-stream") =>
  `Content-Type: ${type}\r\nContent-Disposition: attachment; filename="${name}"\r\nContent-Transfer-Encoding: base64\r\n\r\n${base64Lines(content)}`;
const mail = (...parts) =>
  `From: pki@example.test\r\nSubject: Your certificate\r\nMIME-Version: 1.0\r\nContent-Type: multipart/mixed;\r\n boundary="cut"\r\n\r\n${parts.map((part) => `--cut\r\n${part}\r\n`).join("")}--cut--\r\n`;
const greeting = "Content-Type: text/plain\r\n\r\nHello: see {below}.";

const eachLine = (wrap) => pem.trim().split("\n").map(wrap).join("\r\n");
const outlookHtml = `<html xmlns:o="urn:schemas-microsoft-com:office:office"><head><style><!-- p.MsoNormal {margin:0cm;} --></style></head><body lang=FR><!--[if gte mso 9]><xml><o:shapedefaults v:ext="edit" /></xml><![endif]-->${eachLine(
  (line) =>
    `<p class=MsoNormal><span\r\nlang=EN-US style='font-family:"Courier New"'>${line.replaceAll("+", "&#43;").replace(" ", "</span>&nbsp;<span class=SpellE>").replaceAll("-----", "&#8212;&ndash;")}<o:p></o:p></span></p>`,
)}</body></html>`;
const wordRtf = `{\\rtf1\\ansi\\deff0{\\fonttbl{\\f0\\fswiss Calibri;}}{\\*\\generator Riched20;}\\pard\\f0\\fs22 ${eachLine(
  (line) => `${line.slice(0, 30).replaceAll("-----", "\\emdash \\'96")}{\\rtlch\\insrsid123 ${line.slice(30)}}\\par`,
)}}`;
const quotedPrintable = pem.replaceAll("=", "=3D").replace(/^(.{40})(?<!=|=3)(.)/gm, "$1=\r\n$2");

test.each(
  Object.entries({
    "two DER certificates": bytes(leafDer, caDer),
    "two DER certificates, each with a line break": bytes(leafDer, "\r\n", caDer, "\r\n"),
    "DER, then PEM": bytes(leafDer, ca.certificate),
    "PEM, then DER": bytes(leaf, caDer),
    "two certificates in one PEM block": `-----BEGIN CERTIFICATE-----\n${base64Lines(bytes(leafDer, caDer))}\n-----END CERTIFICATE-----`,
    "a mail with PEM attached": mail(greeting, attachment("client.crt", pem)),
    "a mail with DER attachments, a logo and a large PDF": mail(
      attachment("client.cer", leafDer),
      attachment("logo.png", Buffer.alloc(90_000, 7), "image/png"),
      attachment("terms.pdf", `%PDF${"x".repeat(90_000)}`),
      attachment("ca.cer", caDer),
    ),
    "a forwarded mail": mail(
      `Content-Type: message/rfc822\r\n\r\n${mail(attachment("a.pem", pem)).replaceAll("cut", "inner")}`,
    ),
    "a mail with CR for line ends": mail(attachment("a.pem", pem)).replaceAll("\r\n", "\r"),
    "a mail in UTF-16": Buffer.from(`\ufeff${mail(attachment("a.pem", pem))}`, "utf16le"),
    "a quoted-printable body": mail(
      `Content-Type: text/plain\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n${quotedPrintable}`,
    ),
    "an HTML body": mail(`Content-Type: text/html\r\n\r\n${outlookHtml}`),
    "Outlook's HTML": outlookHtml,
    "Outlook's HTML with 100 KB of styles": outlookHtml.replace("<style>", `<style>${"p {margin:0}\n".repeat(8000)}`),
    "Word's RTF": wordRtf,
    "TextEdit's RTF": `{\\rtf1\\ansi\\cocoartf2761\n{\\fonttbl\\f0\\fswiss Helvetica;}\n\\f0\\fs24 ${pem.replaceAll("\n", "\\\n")}}`,
    "Windows-1252 dashes": Buffer.from(pem.replaceAll("-----", "\x97\x96"), "latin1"),
  }),
)("%s is read whole", async (_, content) => {
  expect((await read(content)).certificates.join("")).toBe(pem);
});

test.each([
  ["a second DER certificate cut short", bytes(leafDer, caDer.subarray(0, 200)), "damaged"],
  ["DER followed by something else", bytes(leafDer, Buffer.alloc(200, 0xab)), "What follows the first"],
  ["a mail whose attachment is cut short", mail(attachment("a.crt", pem.slice(0, -80))), /\(a.crt\): .* damaged/],
  ["a mail with a ZIP", mail(greeting, attachment("a.zip", "PK\x03\x04 more")), "is a mail with a ZIP archive"],
  ["a mail with nothing", mail(greeting), "holds no certificate"],
  ["an Outlook .msg", bytes(Buffer.from("d0cf11e0a1b11ae1", "hex"), leaf), "save the attachment"],
  ["a JCEKS keystore", Buffer.from("cececece0000000200000001", "hex"), "keytool"],
  ["an NSS database", "SQLite format 3\0", "pk12util"],
  ["5 MB", Buffer.alloc(5_000_000), "over 4 MiB"],
])("%s is refused with its cause", async (_, content, cause) => {
  expect((await failure(read(content))).message).toMatch(cause);
});

test("a stored secret with an unreadable tail still opens", async () => {
  const value = JSON.stringify({ key, cert: base64Lines(bytes(leafDer, caDer.subarray(0, 200))) });
  expect((await readIdentity(value, Date.now())).leaf.subject).toBe("CN=Bank");
});

test.each([
  ["secret", "secret \r\n"],
  ["secret ", "secret \n"],
  ["secret ", "secret  \r\n"],
  ["secret", "\n\tsecret\n"],
])("the passphrase %j is taken from a file with %j", async (passphrase, file) => {
  const locked = openssl(folder, "pkcs12 -export -in all -passout", `pass:${passphrase}`);
  expect((await read(locked, { passphraseFile: save("pass", file) })).keys).toHaveLength(1);
});

test("2,400,000 rounds are read, and 5,700,000 refused before any is done", async () => {
  const options = { passphraseFile: save("pass", "secret") };
  expect((await read(pfx("-iter 1200000 -nomaciter -passout pass:secret"), options)).keys).toHaveLength(1);
  const spend = vi.spyOn(PassphraseContext.prototype, "spend");
  expect((await failure(read(pfx("-iter 1900000 -passout pass:secret"), options))).reason).toContain("rounds");
  expect(spend).not.toHaveBeenCalled();
});
