import { defineConfig } from "vitest/config";

/** These wait for real timeouts or make many seeded runs, so `npm test` leaves them to `npm run test:long`. */
const SLOW = [
  "test/broker/simulation.test.ts",
  "test/client/call/{connections,fetch-differential}.test.ts",
  "test/e2e/{alarms,faults,network,shared-cache}.test.ts",
];

const FILES = {
  // These need the registry or other people's programs, so they run apart.
  package: ["test/package/*.check.ts"],
  interop: ["test/interop/*.check.ts"],
  deploy: ["test/deploy/*.check.ts"],
  long: [...SLOW, "test/**/*{simulation,sequences}.test.ts"],
};

export default defineConfig(({ mode }) => ({
  test: {
    include: FILES[mode] ?? ["test/**/*.test.ts"],
    // Any other mode, such as `--mode all`, runs the slow files too, with the short list of seeds.
    exclude: mode === "test" ? SLOW : [],
    // CDK's own look at the schemas takes seconds for each file. One test, and the package's checks, do it instead.
    env: { LONG_TESTS: String(mode === "long"), CDK_VALIDATION: String(mode === "package") },
    setupFiles: ["test/support/offline.ts"],
    globalSetup: mode === "deploy" ? ["test/deploy/support/global-setup.ts"] : [],
    // Tests start real processes whose timeouts are real. Most of their time is waiting, but more would compete.
    maxWorkers: mode === "package" ? 1 : 2,
    testTimeout: ["package", "long", "deploy"].includes(mode) ? 600_000 : 60_000,
    hookTimeout: 600_000,
  },
}));
