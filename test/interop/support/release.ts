// Builds earlier releases, for the checks of compatibility with them.
import { execSync, spawnSync } from "node:child_process";
import { symlinkSync } from "node:fs";
import { join, resolve } from "node:path";

/** Builds an earlier release from git's history, in an empty folder. */
export function buildRelease(commit, folder) {
  if (spawnSync("git", ["cat-file", "-e", `${commit}^{commit}`]).status !== 0) {
    throw new Error(
      `This test builds the release ${commit}, and this copy's git history lacks it. Use a full clone, or run \`git fetch --unshallow\`.`,
    );
  }
  symlinkSync(resolve("node_modules"), join(folder, "node_modules"));
  execSync(`git archive ${commit} | tar x -C "${folder}"`);
  // tsc cannot write declarations through a linked node_modules, and none are needed here.
  execSync("grep -v emitDeclarationOnly build.mjs > bundles.mjs && node bundles.mjs", { cwd: folder });
}
