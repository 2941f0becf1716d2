import { writeLines } from "../../core/write-lines.js";

/** Lines are written in batches: a write for each would be a tenth of what a call costs. */
const BATCH_MS = 20;

let pending = "";

export function flushLog(): void {
  writeLines(pending);
  pending = "";
}

/** Writes an entry to standard output as one line of JSON. */
export function log(entry: object): void {
  if (!pending) setTimeout(flushLog, BATCH_MS);
  pending += `${JSON.stringify({ time: new Date().toISOString(), ...entry })}\n`;
}
