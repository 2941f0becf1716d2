import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";

let unpacked: string | undefined;

/** With the calls that Yarn patches to see into its archives. */
function copy(from: string, to: string): void {
  if (statSync(from).isDirectory()) {
    for (const name of readdirSync(from)) copy(join(from, name), join(to, name));
    return;
  }
  mkdirSync(dirname(to), { recursive: true });
  writeFileSync(to, readFileSync(from));
}

/** A path under `dist` that another process can open. The package finds itself by name, from source and bundle alike. */
export function builtPath(relative: string): string {
  const path = join(createRequire(import.meta.url).resolve("d1-token-broker/package.json"), "../dist", relative);
  if (!existsSync(path)) throw new Error(`${path} is missing. Run \`npm run build\`.`);
  if (!process.versions.pnp) return path;

  // Under Yarn Plug'n'Play the package is a ZIP archive, which only this process can see into.
  if (!unpacked) {
    const folder = mkdtempSync(join(tmpdir(), "d1-emulator-code-"));
    process.once("exit", () => rmSync(folder, { recursive: true, force: true }));
    unpacked = folder;
  }
  const real = join(unpacked, relative);
  if (!existsSync(real)) copy(path, real);
  return real;
}
