import { configDefaults, defineConfig } from "vitest/config";
import { parseCLI } from "vitest/node";
import { SOURCE_FOLDERS } from "./build-stamp.mjs";
import { currentBuild } from "./test/runner/current-build.js";
import { listTestFiles, ROOT, selectFiles, suiteOf } from "./test/runner/suites.js";

const LONG_TIMEOUT_MS = 600_000;

const COMMON = {
  // CDK's own look at the schemas takes seconds for each file. One test, and the package's checks, do it instead.
  env: { LONG_TESTS: "false", CDK_VALIDATION: "false" },
  setupFiles: ["test/support/offline.ts"],
  // Tests start real processes whose timeouts are real, so more would compete.
  maxWorkers: 2,
  testTimeout: 60_000,
  hookTimeout: LONG_TIMEOUT_MS,
  // A poll ends as soon as its condition holds, so a generous limit costs a passing test nothing.
  expect: { poll: { timeout: 20_000, interval: 10 } },
};

/** `npm test` starts hundreds of processes and reaches only loopback, so they need not parse public roots. */
const LOOPBACK_ONLY = {
  // A third worker uses the cores while the others wait.
  maxWorkers: 3,
  env: { ...COMMON.env, NODE_EXTRA_CA_CERTS: "" },
  setupFiles: [...COMMON.setupFiles, "test/runner/fast-tls.ts"],
};

const SUITES = {
  main: LOOPBACK_ONLY,
  // These files share their workers, so that aws-cdk-lib is loaded once in each and not once for each file.
  cdk: { ...LOOPBACK_ONLY, isolate: false },
  long: { env: { ...COMMON.env, LONG_TESTS: "true" }, testTimeout: LONG_TIMEOUT_MS, sequence: { groupOrder: 1 } },
  interop: { sequence: { groupOrder: 2 } },
  deploy: {
    globalSetup: ["test/deploy/support/global-setup.ts"],
    testTimeout: LONG_TIMEOUT_MS,
    sequence: { groupOrder: 3 },
  },
  // `npm pack` rebuilds dist/, so these files run last, and one at a time.
  package: {
    env: { ...COMMON.env, CDK_VALIDATION: "true" },
    testTimeout: LONG_TIMEOUT_MS,
    maxWorkers: 1,
    sequence: { groupOrder: 4 },
  },
};

/** For `--mode debug`. A test that stands at a breakpoint must not time out. */
const DEBUG = { setupFiles: [...COMMON.setupFiles, "test/runner/debug.ts"], testTimeout: 0, hookTimeout: 0 };

/** One project for each suite that has files in this run. */
function projects(mode) {
  const { filter } = parseCLI(["vitest", ...process.argv.slice(2)], { allowUnknownOptions: true });
  const selected = selectFiles(mode, filter);
  const plugins = [currentBuild({ sourceMaps: mode === "debug" })];
  return Object.entries(SUITES).flatMap(([name, settings]) => {
    const own = selected.filter((file) => suiteOf(file, mode) === name);
    if (own.length === 0) return [];
    // With a pattern, watch mode also finds a file that is created later.
    const others = listTestFiles().filter((file) => !own.includes(file));
    const files = name === "main" ? { include: ["test/**/*.test.ts"], exclude: others } : { include: own };
    return [{ plugins, test: { name, ...files, ...COMMON, ...settings, ...(mode === "debug" && DEBUG) } }];
  });
}

export default defineConfig(({ mode }) => ({
  // A rerun builds dist/, which must not trigger another.
  server: { watch: { ignored: ["**/dist/**"] } },
  test: {
    projects: projects(mode),
    // Most tests reach the source through dist/, which Vitest's graph of imports does not show.
    forceRerunTriggers: [
      ...configDefaults.forceRerunTriggers,
      ...SOURCE_FOLDERS.map((folder) => `${ROOT.replaceAll("\\", "/")}${folder}/**`),
    ],
    coverage: {
      provider: "v8",
      include: SOURCE_FOLDERS.map((folder) => `${folder}/**/*.ts`),
      exclude: ["**/*.d.ts"],
      reporter: ["text-summary", "html"],
      reportOnFailure: true,
    },
  },
}));
