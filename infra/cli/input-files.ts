import { createReadStream } from "node:fs";
import { createInterface } from "node:readline/promises";
import { Writable } from "node:stream";
import { amend, asBrokerError } from "../../lambda/core/errors.js";
import { MAX_INPUT_BYTES, PASSPHRASE } from "../../lambda/core/identity/material.js";
import { type Contents, readMaterial } from "../../lambda/core/identity/read-material.js";
import { decodeText } from "../../lambda/core/identity/text.js";
import { errorName } from "../../lambda/core/outside-data.js";
import { invalidRequest } from "../../lambda/core/protocol.js";

/** Reads a file, or standard input for "-". It stops as soon as the size is over the limit. */
async function readBounded(path: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of (path === "-" ? process.stdin : createReadStream(path)) as AsyncIterable<Buffer>) {
      chunks.push(chunk);
      size += chunk.length;
      if (size > MAX_INPUT_BYTES) break;
    }
  } catch (error) {
    // Someone may have passed the key's text in place of its path.
    const name = path.length < 300 && !path.includes("-----") ? path : "A file";
    throw invalidRequest(`${name} cannot be read (${errorName(error)}).`, "Give the path of a file that you may read.");
  }
  return Buffer.concat(chunks);
}

async function promptHidden(question: string): Promise<string> {
  const muted = new Writable({ write: (_chunk, _encoding, done) => done() });
  const terminal = createInterface({ input: process.stdin, output: muted, terminal: true });
  // On Node 20, Ctrl-C and Ctrl-D close the terminal and leave the question unanswered for good.
  const closed = new AbortController();
  terminal.once("close", () => closed.abort());
  process.stderr.write(question);
  try {
    return await terminal.question("", { signal: closed.signal });
  } catch {
    throw invalidRequest("No passphrase was entered.", "Run the command again.");
  } finally {
    terminal.close();
    process.stderr.write("\n");
  }
}

/** The passphrase from a file's first line, or else from `D1_PASSPHRASE`. */
export async function givenPassphrase(file: string | undefined): Promise<string | undefined> {
  return file === undefined ? process.env.D1_PASSPHRASE : decodeText(await readBounded(file)).split(/[\r\n]/)[0];
}

/** Reads a user's file. At a terminal it asks for a passphrase if one turns out to be needed. */
export async function readFileContents(path: string, passphrase: string | undefined): Promise<Contents> {
  const bytes = await readBounded(path);
  const read = async (secret: string | undefined, mayAsk: boolean): Promise<Contents> => {
    try {
      return await readMaterial(bytes, secret);
    } catch (thrown) {
      const error = asBrokerError(thrown, "secret");
      if (mayAsk && error.upstreamError === PASSPHRASE.missing) return read(await promptHidden("Passphrase: "), false);
      throw amend(error, { reason: `${path}: ${error.reason}` });
    }
  };
  const contents = await read(passphrase, process.stdin.isTTY && path !== "-");
  if (contents.certificates.length || contents.keys.length || contents.serverCas.length) return contents;
  const found = contents.others[0] ? `is ${contents.others[0]}` : "holds no certificate or private key";
  throw invalidRequest(
    `${path} ${found}.`,
    "Give the certificate from Thales, and any key, as PEM, DER, PKCS#7 or PKCS#12.",
  );
}
