import { defineConfig } from "vitest/config";

export default defineConfig(({ mode }) => ({
  test: {
    // The package checks install from the registry, so they run apart: npm run test:package.
    include: [mode === "package" ? "test/package/*.check.ts" : "test/**/*.test.ts"],
    setupFiles: ["test/support/offline.ts"],
    // Tests start real processes whose timeouts are real, so they must not compete for the processor.
    fileParallelism: false,
    testTimeout: mode === "package" ? 600_000 : 60_000,
    hookTimeout: 600_000,
  },
}));
