// Builds dist/. Everything but the AWS SDK and CDK is bundled, and the functions bundle the SDK too.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

process.chdir(dirname(fileURLToPath(import.meta.url)));

const common = {
  bundle: true,
  platform: "node",
  target: "node20.19",
  format: "cjs",
  metafile: true,
  logLevel: "warning",
};

// The SDK's ES modules shake down to the commands in use; its CommonJS files do not.
const lambdaFunction = { ...common, minify: true, mainFields: ["module", "main"], legalComments: "none" };

const library = { ...common, external: ["@aws-sdk/*", "aws-cdk-lib", "constructs"] };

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

// Importing one of Node's modules from ESM runs all of its lazy getters; for node:http that loads a second undici.
const lazyBuiltins = {
  name: "lazy-builtins",
  setup(bundler) {
    bundler.onResolve({ filter: /^node:/ }, ({ path, kind }) =>
      kind === "require-call" ? undefined : { path, namespace: "builtin" },
    );
    bundler.onLoad({ filter: /./, namespace: "builtin" }, ({ path }) => ({
      contents: `module.exports = process.getBuiltinModule("${path}");`,
    }));
  },
};

// What only some requests need goes into chunks of its own, which the others do not even parse.
const splitFunction = {
  ...lambdaFunction,
  ...esm,
  splitting: true,
  chunkNames: "chunks/[name]-[hash]",
  plugins: [lazyBuiltins],
};

const bundles = [
  ["lambda/broker/index.ts", "broker/index.mjs", splitFunction],
  ["lambda/broker/index.ts", "broker/index.cjs", lambdaFunction],
  ["lambda/example/index.ts", "example/index.mjs", splitFunction],
  ["lambda/client/index.ts", "client/index.cjs", library],
  ["lambda/client/index.ts", "client/index.mjs", { ...library, ...esm }],
  ["infra/cdk/index.ts", "cdk/index.cjs", withOwnPath],
  ["infra/cdk/app.ts", "app/index.cjs", withOwnPath],
  ["infra/emulator/index.ts", "emulator/index.cjs", withOwnPath],
  ["infra/emulator/runtime.ts", "emulator/runtime.cjs", library],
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

/** The name, version and licence of each package that a bundle took code from. */
function notices(metafiles) {
  const inputs = metafiles.flatMap(({ outputs }) =>
    Object.values(outputs).flatMap((output) => Object.keys(output.inputs)),
  );
  const folders = new Set(
    inputs.map((input) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(input)?.[0]).filter(Boolean),
  );
  const entries = [...folders].filter(existsSync).map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
    const files = readdirSync(folder).filter((file) => /^(licen[sc]e|notice)/i.test(file));
    return [`${name} ${version} (${license})`, ...files.map((file) => readFileSync(join(folder, file), "utf8"))].join(
      "\n\n",
    );
  });
  return [...new Set(entries)].sort().join(`\n${"-".repeat(80)}\n`);
}

rmSync("dist", { recursive: true, force: true });
const results = await Promise.all(bundles.map(bundle));
for (const [index, [, file]] of bundles.entries()) write(`meta/${file}.json`, JSON.stringify(results[index].metafile));
write("THIRD-PARTY-LICENSES.txt", notices(results.map((result) => result.metafile)));

const tsc = join(dirname(createRequire(import.meta.url).resolve("typescript/package.json")), "bin/tsc");
execFileSync(process.execPath, [tsc, "--emitDeclarationOnly"], { stdio: "inherit" });
// Declarations marked as CommonJS can be imported from both module systems.
write("types/package.json", '{ "type": "commonjs" }\n');
write("client/index.d.mts", 'export * from "../types/lambda/client/index.js";\n');
