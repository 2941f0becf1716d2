/** Lines wait this long for company: a write for each would be a tenth of what a call costs. */
const BATCH_MS = 20;

let pending = "";

export function flushLog(done?: () => void): void {
  process.stdout.write(pending, done);
  pending = "";
}

/** Writes an entry to standard output as one line of JSON. */
export function log(entry: object): void {
  if (!pending) setTimeout(flushLog, BATCH_MS);
  pending += `${JSON.stringify({ time: new Date().toISOString(), ...entry })}\n`;
}
