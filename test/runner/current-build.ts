// A Vitest plugin that brings dist/ up to date before each run, and before each rerun in watch mode.
import { spawnSync } from "node:child_process";
import { mkdirSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { isBuildCurrent } from "../../build-stamp.mjs";
import { needsBuild } from "./needs-build.js";
import { ROOT } from "./suites.js";

/** A readers-writer lock on dist/. Each run that uses dist/ has a file here, named for its process id. */
const LOCKS = join(ROOT, "node_modules/.cache/dist-locks");
const OWN_LOCK = join(LOCKS, String(process.pid));

/** The pause is random, so that two runs that wait for each other do not keep meeting. */
const MAX_PAUSE_MS = 1000;

function lock() {
  mkdirSync(LOCKS, { recursive: true });
  writeFileSync(OWN_LOCK, "");
}

function unlock() {
  rmSync(OWN_LOCK, { force: true });
}

function isAlive(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

/** A run that was killed leaves its file behind, which then counts for nothing. */
function otherRuns() {
  const pids = readdirSync(LOCKS).map(Number);
  return pids.filter((pid) => pid !== process.pid && isAlive(pid));
}

/** Takes the lock once dist/ is current or no other run uses it, and says which is the case. */
async function acquire(options) {
  for (let attempt = 1; ; attempt++) {
    lock();
    if (isBuildCurrent(options)) return "current";
    const others = otherRuns();
    if (others.length === 0) return "stale";
    unlock();
    if (attempt === 1) console.error(`dist/ is out of date. Waiting for the tests in process ${others.join(", ")}.`);
    await delay(Math.random() * MAX_PAUSE_MS);
  }
}

function build({ sourceMaps }) {
  console.error(sourceMaps ? "Building dist/ with source maps." : "Building dist/.");
  const args = sourceMaps ? ["build.mjs", "--source-maps"] : ["build.mjs"];
  return spawnSync(process.execPath, args, { cwd: ROOT, stdio: ["ignore", "inherit", "inherit"] });
}

export function currentBuild(options) {
  function configureVitest({ vitest, project }) {
    // Vitest calls this for each project, and one reporter serves them all.
    if (project !== vitest.projects[0]) return;
    async function onTestRunStart(specifications) {
      if (!specifications.some(({ moduleId }) => needsBuild(moduleId))) return;
      if ((await acquire(options)) === "current") return;
      const { status } = build(options);
      // Watch mode must outlive a typing error. The build deletes dist/ first, so no test can see the old one.
      if (status !== 0 && !vitest.config.watch) throw new Error("The build failed, so no test was run.");
    }
    // A reporter, unlike a global setup, is told which files are about to run, and when they have finished.
    vitest.config.reporters.push({ onTestRunStart, onTestRunEnd: unlock });
    vitest.onClose(unlock);
  }
  return { name: "current-build", configureVitest };
}
