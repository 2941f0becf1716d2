// Records what dist/ was built from, so that the tests rebuild it only when they must.
import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL(".", import.meta.url));
const STAMP_FILE = join(ROOT, "dist/meta/stamp");

export const SOURCE_FOLDERS = ["lambda", "infra"];
const BUILD_FILES = ["build.mjs", "bill-of-materials.mjs", "package.json", "package-lock.json", "tsconfig.json"];

/** It changes with the kind of build, and whenever a source is edited, added, renamed or deleted. */
export function currentStamp({ sourceMaps }) {
  const sources = SOURCE_FOLDERS.flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true }).map((path) => join(folder, path)),
  );
  const hash = createHash("sha256").update(`source maps: ${sourceMaps}\n`);
  for (const path of [...BUILD_FILES, ...sources].sort()) {
    const stats = statSync(join(ROOT, path), { throwIfNoEntry: false });
    if (stats?.isFile()) hash.update(`${path} ${stats.size} ${stats.mtimeMs}\n`);
  }
  return hash.digest("hex");
}

export function writeStamp(stamp) {
  writeFileSync(STAMP_FILE, stamp);
}

export function isBuildCurrent(options) {
  return existsSync(STAMP_FILE) && readFileSync(STAMP_FILE, "utf8") === currentStamp(options);
}
