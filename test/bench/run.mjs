// npm run bench [-- part ...], with the parts that suite.mjs lists
import { build } from "esbuild";

const common = { bundle: true, platform: "node", target: "node24", outdir: "dist/bench", logLevel: "warning" };

// As NodejsFunction bundles by default: CommonJS, not minified, and the SDK left outside.
const references = ["test/bench/plain.mjs", "test/bench/floor.mjs", "test/bench/callers/*.mjs"];
await build({
  ...common,
  entryPoints: references,
  outbase: "test/bench",
  external: ["@aws-sdk/*"],
  outExtension: { ".js": ".cjs" },
});

// The suite imports the emulator's TypeScript sources.
await build({ ...common, entryPoints: ["test/bench/suite.mjs"], format: "esm", packages: "external" });
await import("../../dist/bench/suite.js");
