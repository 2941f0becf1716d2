import type { D1BrokerError } from "../../lambda/core/errors.js";
import { printable } from "../../lambda/core/outside-data.js";

/** What a command has to say. */
export interface Report {
  /** For standard output. */
  readonly lines: readonly string[];
  /** For standard output with --json. */
  readonly json: object;
  /** For standard error, so that output can be redirected to a file. */
  readonly notes?: readonly string[];
  readonly failed?: boolean;
}

/** Lines hold text from certificates, files and D1, none of which may drive the terminal. */
function write(stream: NodeJS.WriteStream, lines: readonly string[]): void {
  stream.write(lines.map((line) => `${line.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, " ")}\n`).join(""));
}

export function printReport({ lines, json, notes = [], failed }: Report, asJson: boolean): void {
  write(process.stdout, asJson ? JSON.stringify(json, undefined, 2).split("\n") : lines);
  write(process.stderr, notes);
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
