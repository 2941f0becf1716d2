import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { runProgram } from "./support/cli.js";
import { temporaryFolder } from "./support/stack.js";

const ENTRIES = { client: "lambda", "card-data": "lambda", "login-token": "lambda", cdk: "infra", emulator: "infra" };

/** The types that users write. Those of the emulator's own options are its output, and the rest extend other people's. */
const INPUT_TYPE = /\b(?!Emulator\w+Options|FailureMetricOptions)(\w+(?:Options|Props)|LoginRequest|Fault)\b/g;

test("every optional field of a public input type takes undefined, as under `tsc --init`", async () => {
  const cwd = temporaryFolder();
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(resolve("."), join(cwd, "node_modules/d1-token-broker"), "junction");
  const checks = Object.entries(ENTRIES).flatMap(([entry, folder]) =>
    [...new Set(readFileSync(`${folder}/${entry}/index.ts`, "utf8").match(INPUT_TYPE))].map(
      (name) =>
        `export const a${name} = (x: Loose<import("d1-token-broker/${entry}").${name}>): import("d1-token-broker/${entry}").${name} => x;`,
    ),
  );
  const loose = "type Loose<T> = { [K in keyof T]: {} extends Pick<T, K> ? T[K] | undefined : T[K] };";
  writeFileSync(join(cwd, "check.mts"), [loose, ...checks].join("\n"));
  const tsc = (...args) => runProgram(process.execPath, [resolve("node_modules/typescript/bin/tsc"), ...args], { cwd });
  await tsc("--init");
  expect(readFileSync(join(cwd, "tsconfig.json"), "utf8")).toContain('"exactOptionalPropertyTypes": true');
  expect(checks.length).toBeGreaterThan(15);
  expect(await tsc("--noEmit")).toMatchObject({ code: 0, stdout: "" });
});
