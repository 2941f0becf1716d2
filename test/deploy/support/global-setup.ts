// Installs MiniStack and the other tools once, before any deployment check runs.
import { execFileSync } from "node:child_process";
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";

/** The tools live under node_modules, which git ignores and `npm ci` clears. */
const TOOLS = resolve("node_modules/.cache/deploy");

/** Where the programs that pip installs are. */
export const VENV_BIN = join(TOOLS, "venv/bin");

/** Where the tools that npm installs are. */
export const NODE_MODULES = join(TOOLS, "node_modules");

/** The folder of the scripts that start MiniStack, and of its pinned requirements. */
export const MINISTACK_FILES = resolve("test/deploy/support/ministack");

const TSX = "tsx@4.23.16";

/** Installs again if a pin has changed, or if the last install stopped halfway. */
function installTools() {
  const requirements = join(MINISTACK_FILES, "requirements.txt");
  const stamp = join(TOOLS, "installed");
  const wanted = `${readFileSync(requirements, "utf8")}${TSX}`;
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === wanted) return;
  rmSync(TOOLS, { recursive: true, force: true });
  const run = (file, ...args) => execFileSync(file, args, { stdio: "inherit" });
  run("python3", "-m", "venv", join(TOOLS, "venv"));
  run(join(VENV_BIN, "pip"), "install", "--quiet", "--disable-pip-version-check", "--no-deps", "-r", requirements);
  run("npm", "install", "--prefix", TOOLS, "--ignore-scripts", "--no-audit", "--no-fund", "--silent", TSX);
  writeFileSync(stamp, wanted);
}

/** Vitest's global setup. It owns the temporary files, because a test file that fails to load runs no hooks. */
export function setup() {
  installTools();
  const folder = mkdtempSync(join(tmpdir(), "d1-deploy-"));
  process.env.TMPDIR = folder;
  return () => rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
}
