// Installs and starts other people's programs for the interoperability checks.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, existsSync, mkdirSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join, resolve } from "node:path";
import { expect, onTestFinished } from "vitest";
import { listen } from "../../../infra/emulator/shared/loopback.js";

/** Debian's own Python, which has Debian's modules. */
export const PYTHON = "/usr/bin/python3";

/** The absolute path of a file in this folder. */
export const supportFile = (name) => resolve("test/interop/support", name);

/** Unpacks a package from the registry, without running its install scripts. */
export function unpack(spec) {
  const folder = resolve("node_modules/.cache/interop", spec.replace(/\W/g, "-"));
  if (!existsSync(join(folder, "package/package.json"))) {
    mkdirSync(folder, { recursive: true });
    const archive = execFileSync("npm", ["pack", "--silent", spec], { cwd: folder, encoding: "utf8" }).trim();
    execFileSync("tar", ["xzf", archive], { cwd: folder });
  }
  return join(folder, "package");
}

/** Installs packages in a folder of their own, which also sees this package and its tools, and gives that folder. */
export function install(name, ...specs) {
  const folder = resolve("node_modules/.cache/interop", name);
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, "package.json"), "{}");
  execFileSync("npm", ["install", "--ignore-scripts", "--no-audit", "--no-fund", "--silent", ...specs], {
    cwd: folder,
  });
  const own = join(folder, "node_modules/d1-token-broker");
  for (const path of ["package.json", "dist"]) cpSync(path, join(own, path), { recursive: true });
  return folder;
}

/** The Node.js that Lambda runs. Several of the tools need it too. */
export const node24 = () => execFileSync("npx", ["--yes", "node@24", "-p", "process.execPath"]).toString().trim();

export async function freePort() {
  const { port, close } = await listen(createServer());
  await close();
  return port;
}

/** Runs a program for the length of a test. */
export function startProgram(file, args, options = {}) {
  const child = spawn(file, args, { ...options, detached: true });
  const program = { output: "" };
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (chunk) => {
      program.output += chunk;
    });
  }
  const exited = once(child, "exit").catch((error) => {
    program.output += `${file} could not be started (${error.code}). .ci/run lists the packages needed.`;
  });
  onTestFinished(async () => {
    if (child.pid && child.exitCode === null) process.kill(-child.pid, "SIGKILL");
    await exited;
  });
  return program;
}

/** Runs a server, and waits until its loopback port answers. */
export async function startServer(port, file, args, options = {}) {
  const program = startProgram(file, args, options);
  const probe = () =>
    new Promise((done) => {
      const socket = connect(port, "127.0.0.1", () => done(socket.destroy() && "up"));
      socket.on("error", () => done(program.output));
    });
  await expect.poll(probe, { timeout: 20_000 }).toBe("up");
  return program;
}
