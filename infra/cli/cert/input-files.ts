import { amend, asBrokerError } from "../../../lambda/core/errors.js";
import { decodeText } from "../../../lambda/core/identity/formats/index.js";
import { type Contents, MAX_INPUT_BYTES, PASSPHRASE } from "../../../lambda/core/identity/material.js";
import { readMaterial } from "../../../lambda/core/identity/read-material.js";
import { invalidRequest } from "../../../lambda/core/protocol.js";
import { printable } from "../../../lambda/core/untrusted-input.js";
import { promptHidden, readUserFile } from "../terminal-input.js";
import { type Part, unwrap } from "./mail.js";

export interface FileOptions {
  readonly passphraseFile?: string;
  readonly serverCa?: string;
}

/** Enough of a file's start to recognise its format. */
const SIGNATURE_BYTES = 32;

/** Blanks around a passphrase may be part of it, or left by `echo` on Windows. So both are tried, the exact one first. */
async function givenPassphrases(file: string | undefined): Promise<string[]> {
  const lines =
    file === undefined ? [process.env.D1_PASSPHRASE ?? ""] : decodeText(await readUserFile(file)).split(/[\r\n]/);
  const line = lines.find(Boolean) ?? "";
  return [...new Set([line, line.replace(/ $/, ""), line.trim()])].filter(Boolean);
}

function join(all: readonly Contents[]): Contents {
  return {
    certificates: all.flatMap((one) => one.certificates),
    keys: all.flatMap((one) => one.keys),
    others: all.flatMap((one) => one.others),
    faults: [],
    serverCas: all.flatMap((one) => one.serverCas),
  };
}

/** Reads one part whole. At a terminal it asks for a passphrase if one turns out to be needed. */
async function readPart(path: string, part: Part, passphrases: readonly string[], mayAsk: boolean): Promise<Contents> {
  const [passphrase, ...others] = passphrases;
  try {
    const contents = await readMaterial(part.bytes, passphrase);
    if (contents.faults[0]) throw contents.faults[0];
    return contents;
  } catch (thrown) {
    const error = asBrokerError(thrown, "secret");
    if (error.upstreamError === PASSPHRASE.wrong && others.length) return readPart(path, part, others, false);
    if (error.upstreamError === PASSPHRASE.missing && mayAsk) {
      return readPart(path, part, [await promptHidden("Passphrase: ", "passphrase")], false);
    }
    throw amend(error, { reason: `${path}${part.name ? ` (${printable(part.name)})` : ""}: ${error.reason}` });
  }
}

async function readFile(path: string, passphrases: readonly string[]): Promise<Contents> {
  const parts = await unwrap({ bytes: await readUserFile(path) });
  const mayAsk = process.stdin.isTTY && path !== "-";
  const read: Contents[] = [];
  for (const part of parts) {
    // A large attachment beside the certificate is some other document, and its first bytes say which kind.
    const isDocument = part.name && part.bytes.length > MAX_INPUT_BYTES && !part.bytes.includes("-----BEGIN");
    const bytes = isDocument ? part.bytes.subarray(0, SIGNATURE_BYTES) : part.bytes;
    read.push(await readPart(path, { ...part, bytes }, passphrases, mayAsk));
  }
  const contents = join(read);
  if (contents.certificates.length || contents.keys.length || contents.serverCas.length) return contents;
  const verb = parts.some(({ name }) => name) ? "is a mail with" : "is";
  const found = contents.others[0] ? `${verb} ${contents.others[0]}` : "holds no certificate or private key";
  throw invalidRequest(
    `${path} ${found}.`,
    "Give the certificate from Thales, and any key, as PEM, DER, PKCS#7 or PKCS#12.",
  );
}

/** Everything in the files given to `cert import`. Each is read whole, or refused. */
export async function readFiles(paths: readonly string[], options: FileOptions): Promise<Contents> {
  const passphrases = await givenPassphrases(options.passphraseFile);
  const files: Contents[] = [];
  for (const path of paths) files.push(await readFile(path, passphrases));
  if (options.serverCa === undefined) return join(files);
  return { ...join(files), serverCas: (await readFile(options.serverCa, passphrases)).certificates };
}
