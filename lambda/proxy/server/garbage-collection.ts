// Bounding the live bytes is not enough to bound the process. V8 sizes its heap by the machine's memory, and lets dead
// buffers pile up, because they lie outside that heap. The young generation can only be capped at start, in the Dockerfile.
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

const BYTES_BETWEEN_COLLECTIONS = 8 * 1024 * 1024;

/** Keeps the heap small. It returns the function to call with the size of each large buffer that will become garbage. */
export function tuneGarbageCollection(): (bytes: number) => void {
  for (const flag of ["--heap-growing-percent=30", "--expose-gc"]) setFlagsFromString(flag);
  const collect: () => void = runInNewContext("gc");
  let allocatedBytes = 0;
  return (bytes) => {
    allocatedBytes += bytes;
    if (allocatedBytes < BYTES_BETWEEN_COLLECTIONS) return;
    allocatedBytes = 0;
    collect();
  };
}
