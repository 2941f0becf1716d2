/** Node buffers without limit what a pipe's reader has not taken. */
const MAX_BUFFERED_BYTES = 1024 * 1024;

let droppedLines = 0;

/** Without a listener, the `error` event that follows a failed write (such as EPIPE) would end the process. */
function ignoreError(error?: Error | null): void {
  if (error && !process.stdout.listenerCount("error")) process.stdout.once("error", () => {});
}

/**
 * Writes whole lines to standard output, and can never fail the process. While nobody reads it, lines are dropped, and
 * the next write says how many. Lambda's console.log would add a prefix, and CloudWatch would then find no metric.
 */
export function writeLines(lines: string): void {
  if (process.stdout.writableLength > MAX_BUFFERED_BYTES) {
    droppedLines += lines.split("\n").length - 1;
    return;
  }
  const notice = droppedLines
    ? `${JSON.stringify({ time: new Date(), message: "log lines dropped", count: droppedLines })}\n`
    : "";
  droppedLines = 0;
  try {
    process.stdout.write(notice + lines, ignoreError);
  } catch {
    // A logging library may have replaced `write` with a function that throws.
  }
}
