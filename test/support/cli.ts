// Runs the built CLI, or any other program, as a child process.
import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";

/** The path of the built CLI. */
export const CLI = fileURLToPath(new URL("../../dist/cli/index.cjs", import.meta.url));

/** Runs a program to its end, and gives its exit code and output. */
export function runProgram(file, args, { env = {}, cwd = undefined, input = "" } = {}) {
  return new Promise((resolve) => {
    const child = execFile(file, args, { cwd, env: { ...process.env, ...env } }, (error, stdout, stderr) =>
      resolve({ code: error ? error.code : 0, stdout, stderr }),
    );
    child.stdin.on("error", () => {}).end(input);
  });
}

export function runCli(args, options = {}) {
  return runProgram(process.execPath, [CLI, ...args], options);
}
