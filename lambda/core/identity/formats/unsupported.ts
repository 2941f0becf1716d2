import { invalidIdentity, type Material } from "../material.js";

type Signatures = readonly (readonly [start: string, what: string])[];

const TO_PKCS12 = "convert it with `keytool -importkeystore -deststoretype PKCS12`";

/** Nothing can be read from these. */
const OPAQUE: Signatures = [
  ["PK\x03\x04", "a ZIP archive or a Word document (unpack it, or save it as plain text)"],
  ["\x1f\x8b", "a gzip archive (unpack it first)"],
  ["%PDF", "a PDF document"],
  ["\xfe\xed\xfe\xed", `a Java keystore (${TO_PKCS12})`],
  ["openssh-key-v1", "an OpenSSH key"],
  ["PuTTY-User-Key", "a PuTTY key"],
];

/** These formats may contain readable PEM, but that may not be all that they hold. */
const PARTLY_READABLE: Signatures = [
  ["\xce\xce\xce\xce", `a JCEKS keystore (${TO_PKCS12})`],
  ["\x00\x00\x00\x02\x00\x00\x00\x14", `a Bouncy Castle keystore (${TO_PKCS12})`],
  ["SQLite format 3", "an NSS database (export from it with `pk12util -o`)"],
  ["kych", "a macOS keychain (export the identity as .p12)"],
  ["\x00\x00\x00\x00CERT", "a Windows certificate store (export it as .p7b or .pfx)"],
  ["\x1e\xf1\xb5\xb0", "a Microsoft PVK key (convert it with `openssl rsa -inform PVK`)"],
  ["\xd0\xcf\x11\xe0", "an Outlook .msg or Word .doc file (save the attachment, or the mail as .eml)"],
  ["\x78\x9f\x3e\x22", "an Outlook winmail.dat (ask for the mail again as plain text)"],
  ["7z\xbc\xaf", "a 7-Zip archive (unpack it first)"],
  ["Rar!", "a RAR archive (unpack it first)"],
  ["-----BEGIN PGP MESSAGE", "a PGP message (decrypt it first)"],
];

/** Longer than any signature. */
const START_BYTES = 32;

function recognise(signatures: Signatures, bytes: Buffer): string | undefined {
  const start = bytes.toString("latin1", 0, START_BYTES);
  return signatures.find(([signature]) => start.startsWith(signature))?.[1];
}

/** Records a well-known file format that is not supported, and returns whether to stop reading it. */
export function noteUnsupported(material: Material, bytes: Buffer): boolean {
  const opaque = recognise(OPAQUE, bytes);
  const partly = recognise(PARTLY_READABLE, bytes);
  if (opaque) material.others.push(opaque);
  if (partly) material.faults.push(invalidIdentity(`This is ${partly}.`, "Give PEM, DER, PKCS#7 or PKCS#12."));
  return opaque !== undefined;
}
