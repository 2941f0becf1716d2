// Tells the tests that run from source alone from those that may use dist/, so that the former need not wait for it.
import { existsSync, readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";

/** Code can reach dist/ by its path, or through another process. A false alarm only costs a build. */
const MAY_REACH_DIST = /\bdist\b|node:child_process|node:worker_threads|["']d1-token-broker\//;

const RELATIVE_IMPORT = /(?:from |import |import\()"(\.[^"]+)"/g;

/** Whether a test file, or anything that it imports from the repository, may use dist/. */
export function needsBuild(testFile) {
  // A Set's iterator also visits what is added on the way.
  const files = new Set([testFile]);
  for (const file of files) {
    if (!existsSync(file)) return true;
    const source = readFileSync(file, "utf8");
    if (MAY_REACH_DIST.test(source)) return true;
    for (const [, path] of source.matchAll(RELATIVE_IMPORT))
      files.add(resolve(dirname(file), path.replace(/\.js$/, ".ts")));
  }
  return false;
}
