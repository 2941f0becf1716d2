import { createReadStream } from "node:fs";
import { createInterface } from "node:readline/promises";
import { Writable } from "node:stream";
import { invalidRequest } from "../../lambda/core/protocol.js";
import { errorName } from "../../lambda/core/untrusted-input.js";

/** Room for a mail with its pictures. */
const MAX_FILE_BYTES = 4 * 1024 * 1024;

const CONTENT_FIX = "If you gave the content in place of a path, save it in a file first.";

/** An argument as long as this is more likely a key or a token than a path. */
const MIN_CONTENT_LENGTH = 300;

/** What someone may pass in place of a path, and no error may quote. */
const CONTENT_PATTERNS = [
  // PEM.
  /-----/,
  // JSON, perhaps still in a shell's quotes.
  /^['"\s]*[{[]/,
  // A JWT or a JWE.
  /^eyJ/,
  // A card number, with no folder before it and no extension after it.
  /^[^/\\]*\d{13}[^.]*$/,
];

function pathFix(path: string): string {
  if (path.startsWith("@")) return "Leave out the @.";
  return path === path.trim() ? "Give the path of a file that you may read." : "Remove the space at its start or end.";
}

/** Reads a file, or standard input for "-". It stops as soon as the size is over the limit. */
export async function readUserFile(path: string): Promise<Buffer> {
  const mayBeContent = path.length >= MIN_CONTENT_LENGTH || CONTENT_PATTERNS.some((pattern) => pattern.test(path));
  const name = mayBeContent ? "A file" : path;
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    const stream: AsyncIterable<Buffer> = path === "-" ? process.stdin : createReadStream(path);
    for await (const chunk of stream) {
      chunks.push(chunk);
      size += chunk.length;
      if (size > MAX_FILE_BYTES) break;
    }
  } catch (error) {
    throw invalidRequest(`${name} cannot be read (${errorName(error)}).`, mayBeContent ? CONTENT_FIX : pathFix(path));
  }
  if (size <= MAX_FILE_BYTES) return Buffer.concat(chunks);
  throw invalidRequest(`${name} is over 4 MiB.`, "Check the path. From a large mail, save the attachment.");
}

/** Asks at the terminal, without showing what is typed. */
export async function promptHidden(question: string, what: string): Promise<string> {
  const muted = new Writable({ write: (_chunk, _encoding, done) => done() });
  const terminal = createInterface({ input: process.stdin, output: muted, terminal: true });
  // On Node 20, Ctrl-C and Ctrl-D close the terminal and leave the question unanswered for good.
  const closed = new AbortController();
  terminal.once("close", () => closed.abort());
  process.stderr.write(question);
  try {
    return await terminal.question("", { signal: closed.signal });
  } catch {
    throw invalidRequest(`No ${what} was entered.`, "Run the command again.");
  } finally {
    terminal.close();
    process.stderr.write("\n");
  }
}
