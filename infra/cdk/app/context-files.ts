import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { invalidSetting } from "../../../lambda/core/settings/checks.js";
import { isRecord } from "../../../lambda/core/untrusted-input.js";
import { readJsonObject } from "./json-file.js";
import { findRepeatedNames, type RepeatedName, refuseRepeated } from "./repeated-names.js";

export type Context = Readonly<Record<string, unknown>>;

/** One of the files that the CDK CLI takes context values from. */
export interface ContextFile {
  readonly name: "~/.cdk.json" | "cdk.context.json" | "cdk.json";
  readonly context: Context;
  /** What the file has beside its context. */
  readonly outside?: Context;
  readonly repeated?: readonly RepeatedName[];
}

function readContextFile(name: ContextFile["name"], path: string): ContextFile {
  if (!existsSync(path)) return { name, context: {} };
  const { json, text } = readJsonObject(path);
  const repeated = findRepeatedNames(text);
  if (name === "cdk.context.json") return { name, context: json, repeated };
  refuseRepeated(name, repeated, ["context"]);
  const { context, ...outside } = json;
  if (context == null || isRecord(context)) return { name, context: context ?? {}, outside, repeated };
  throw invalidSetting(
    `The context in ${name} is not a JSON object.`,
    'Write it like "context": { "issuerId": "..." }.',
  );
}

/** The files in the CDK CLI's order of precedence, the lowest first. */
export function readContextFiles(): ContextFile[] {
  return [
    readContextFile("~/.cdk.json", join(homedir(), ".cdk.json")),
    readContextFile("cdk.context.json", "cdk.context.json"),
    readContextFile("cdk.json", "cdk.json"),
  ];
}

function deepMerge(base: Context, override: Context): Context {
  const merged = Object.entries(override).map(([name, value]) => {
    const old = base[name];
    return [name, isRecord(old) && isRecord(value) ? deepMerge(old, value) : value];
  });
  return { ...base, ...Object.fromEntries(merged) };
}

/** Merges as the CDK CLI does: objects field by field, and any other value as a whole. */
export function mergeContext(files: readonly ContextFile[]): Context {
  return files.map(({ context }) => context).reduce(deepMerge, {});
}
