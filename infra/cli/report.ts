import { writeFileSync } from "node:fs";
import type { D1BrokerError } from "../../lambda/core/errors.js";
import { invalidRequest } from "../../lambda/core/protocol.js";
import { errorName, printable } from "../../lambda/core/untrusted-input.js";

/** A command's output. */
export interface Report {
  /** For standard output. */
  readonly lines: readonly string[];
  /** For standard output with --json. */
  readonly json: object;
  /** For standard error, so that output can be redirected to a file. */
  readonly notes?: readonly string[];
  readonly failed?: boolean;
}

/** Where and how a report goes. */
export interface OutputOptions {
  readonly json?: boolean;
  /** A file in place of standard output. PowerShell's ">" would write UTF-16. */
  readonly out?: string;
}

/** Control and format characters, but not the two joiners that some scripts are spelt with. */
const UNPRINTABLE = /(?!\u200c|\u200d)[\p{C}\p{Zl}\p{Zp}]/gu;

/** Lines hold text from certificates, files and D1, none of which may drive the terminal. */
function toText(lines: readonly string[]): string {
  return lines.map((line) => `${line.replace(UNPRINTABLE, " ")}\n`).join("");
}

function save(path: string, text: string): void {
  try {
    writeFileSync(path, text);
  } catch (error) {
    const fix = "Run the command again with another --out. Nothing is lost.";
    throw invalidRequest(`${path} cannot be written (${errorName(error)}).`, fix);
  }
}

export function printReport({ lines, json, notes = [], failed }: Report, options: OutputOptions): void {
  const text = toText(options.json ? JSON.stringify(json, undefined, 2).split("\n") : lines);
  if (options.out === undefined || options.out === "-") process.stdout.write(text);
  else save(options.out, text);
  process.stderr.write(toText(notes));
  if (failed) process.exitCode = 1;
}

export function errorReport(error: D1BrokerError): Report {
  const notes = [`Error (${error.code}): ${error.reason}`, `Fix: ${error.fix}`];
  if (error.correlationId) notes.push(`Correlation id: ${printable(error.correlationId)}`);
  return { lines: [], json: { error }, notes, failed: true };
}

export function pemLines(pem: string): string[] {
  return pem.trim().split("\n");
}
