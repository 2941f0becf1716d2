// Builds dist/. Everything but the AWS SDK and CDK is bundled, and the functions and the proxy bundle the SDK too.
// `--source-maps` makes a build for debugging. Packing and deploying build again, so neither gets it.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { build } from "esbuild";
import { cycloneDx, licenceNotices } from "./bill-of-materials.mjs";
import { currentStamp, writeStamp } from "./build-stamp.mjs";

process.chdir(dirname(fileURLToPath(import.meta.url)));

const { values: flags } = parseArgs({ options: { "source-maps": { type: "boolean", default: false } } });
const sourceMaps = flags["source-maps"];

// Taken first, so that an edit during the build leaves dist/ out of date.
const stamp = currentStamp({ sourceMaps });

const common = {
  bundle: true,
  platform: "node",
  target: "node20.19",
  format: "cjs",
  absWorkingDir: process.cwd(),
  metafile: true,
  sourcemap: sourceMaps,
  logLevel: "warning",
};

// The SDK's ES modules shake down to the commands in use; its CommonJS files do not.
const lambdaFunction = {
  ...common,
  mainFields: ["module", "main"],
  legalComments: "none",
  // A debugger shows variables by the names that they have in the bundle.
  minify: !sourceMaps,
};

const library = {
  ...common,
  external: ["@aws-sdk/*", "aws-cdk-lib", "constructs"],
};

const withOwnPath = {
  ...library,
  define: { "import.meta.url": "__fileUrl" },
  banner: { js: '"use strict";\nconst __fileUrl = require("node:url").pathToFileURL(__filename).href;' },
};

// undici is CommonJS and requires Node's own modules. This gives it a `require` that also survives a user's bundler.
const esm = {
  format: "esm",
  outExtension: { ".js": ".mjs" },
  banner: { js: "const require = process.getBuiltinModule;" },
};

// What only some requests need goes into chunks of its own, which the others do not even parse.
const splitFunction = {
  ...lambdaFunction,
  ...esm,
  splitting: true,
  chunkNames: "chunks/[name]-[hash]",
};

const jestSafe = {
  // Jest cannot run import() in CommonJS, so there it becomes require().
  supported: { "dynamic-import": false },
  // Jest's jsdom hides these two globals, which jose needs in order to load.
  banner: { js: '"use strict";\nconst { TextDecoder, TextEncoder } = require("node:util");' },
};

const CALLER_LIBRARIES = ["client", "card-data", "login-token"];

const bundles = [
  ["lambda/broker/index.ts", "broker/index.mjs", splitFunction],
  ["lambda/broker/index.ts", "broker/index.cjs", lambdaFunction],
  ["lambda/example/index.ts", "example/index.mjs", splitFunction],
  ["lambda/proxy/function/index.ts", "proxy-function/index.mjs", splitFunction],
  ["lambda/proxy/server/index.ts", "proxy/index.mjs", { ...lambdaFunction, ...esm }],
  ...CALLER_LIBRARIES.flatMap((name) => [
    [`lambda/${name}/index.ts`, `${name}/index.cjs`, { ...library, ...jestSafe }],
    [`lambda/${name}/index.ts`, `${name}/index.mjs`, { ...library, ...esm }],
  ]),
  ["infra/cdk/index.ts", "cdk/index.cjs", withOwnPath],
  ["infra/cdk/app/index.ts", "app/index.cjs", withOwnPath],
  ["infra/cdk/app/template.ts", "app/template.cjs", withOwnPath],
  ["infra/emulator/index.ts", "emulator/index.cjs", withOwnPath],
  ["infra/emulator/aws/runtime.ts", "emulator/runtime.cjs", library],
  ["infra/cli/index.ts", "cli/index.cjs", withOwnPath],
];

function bundle([entry, file, options]) {
  const path = join("dist", file);
  return build({
    ...options,
    entryPoints: [entry],
    ...(options.splitting ? { outdir: dirname(path) } : { outfile: path }),
  });
}

function write(path, text) {
  mkdirSync(dirname(join("dist", path)), { recursive: true });
  writeFileSync(join("dist", path), text);
}

rmSync("dist", { recursive: true, force: true });
const results = await Promise.all(bundles.map(bundle));
for (const [index, [, file]] of bundles.entries()) write(`meta/${file}.json`, JSON.stringify(results[index].metafile));
const metafilesIn = (folder) =>
  results.filter((_, index) => bundles[index][1].startsWith(folder)).map(({ metafile }) => metafile);
write("THIRD-PARTY-LICENSES.txt", licenceNotices(metafilesIn("")));
for (const folder of ["", "broker/", "example/", "proxy/", "proxy-function/"])
  write(`${folder}bom.cdx.json`, cycloneDx(metafilesIn(folder)));
copyFileSync("lambda/proxy/server/Dockerfile", "dist/proxy/Dockerfile");

const tsc = join(dirname(createRequire(import.meta.url).resolve("typescript/package.json")), "bin/tsc");
execFileSync(process.execPath, [tsc, "--emitDeclarationOnly"], { stdio: "inherit" });
// Declarations marked as CommonJS can be imported from both module systems.
write("types/package.json", '{ "type": "commonjs" }\n');
for (const name of CALLER_LIBRARIES)
  write(`${name}/index.d.mts`, `export * from "../types/lambda/${name}/index.js";\n`);
writeStamp(stamp);
