import { isDeepStrictEqual } from "node:util";
import type { Stack } from "aws-cdk-lib";
import { invalidSetting } from "../../../lambda/core/settings/checks.js";
import { isRecord, parseJson, printable } from "../../../lambda/core/untrusted-input.js";
import { warn } from "../shared/synth-checks.js";
import { type Context, type ContextFile, mergeContext } from "./context-files.js";
import { findNearMisses, MAX_PATH_LENGTH, type NearMiss } from "./near-misses.js";
import { refuseRepeated } from "./repeated-names.js";
import type { Settings } from "./settings.js";

/** Whether a value, which `-c` gives as text, says the same as the one in a file. */
function isSaved(value: unknown, saved: unknown): boolean {
  if (value === "") return !saved;
  const forms = [value, parseJson(String(value)), String(value).split(",")];
  if (forms.some((form) => isDeepStrictEqual(form, saved ?? false))) return true;
  return typeof value !== "object" && String(value) === saved;
}

function warnOfFlags(stack: Stack, settings: Settings, given: Context, saved: Context): void {
  for (const name of settings.names) {
    // A deploy that forgets a required setting fails, unless a file has a value to fall back on.
    if (settings.requiredNames.has(name) && !saved[name]) continue;
    // Without a stackName, another environment is another stack.
    if (name === "environment" && !given.stackName) continue;
    const value = given[name] ?? undefined;
    if (value === undefined || isSaved(value, saved[name])) continue;
    const shown = printable(typeof value === "string" ? value : JSON.stringify(value));
    const message = `${name}=${shown} is not in cdk.json, so a deploy without this -c flag would undo it. Put it in the context of cdk.json.`;
    warn(stack, `${name}NotSaved`, message);
  }
}

function warnOfOtherFiles(stack: Stack, settings: Settings, files: readonly ContextFile[]): void {
  for (const { name: file, context } of files.filter(({ name }) => name !== "cdk.json")) {
    for (const name of Object.keys(context).filter((key) => settings.names.has(key))) {
      const message = `${name} is set in ${file}. A deploy without that file would undo it, and cdk.json overrides it. Move it to the context of cdk.json.`;
      warn(stack, `${name}NotSaved`, message);
    }
  }
}

function isSet(given: Context, setting: string): boolean {
  const [name = "", field] = setting.split(".");
  const value = given[name];
  const group = typeof value === "string" ? parseJson(value) : value;
  return field ? isRecord(group) && field in group : value !== undefined;
}

/** The defaults of these replace or remove a key, or send a test stack's requests to Thales. */
function hasHarmfulDefault(setting: string): boolean {
  return setting.endsWith("Keys") || setting === "baseUrl";
}

/** The CDK's own names that have no namespace, beside those that start with "aws-". */
const CDK_NAMES = ["cli-telemetry", "acknowledged-issue-numbers"];

/** Whether a name has no namespace, and is not the CDK's own. */
function mayBeSetting(name: string): boolean {
  const isCdkName = name.startsWith("aws-") || CDK_NAMES.includes(name);
  return /^[\w.-]+$/.test(name) && !isCdkName;
}

/** Whether a value has the form of a list of key ids, or of a group of settings such as cardKeys. */
function fitsKeySetting({ value, setting }: NearMiss, fields: readonly string[]): boolean {
  const ownFields = fields.filter((field) => field.startsWith(`${setting}.`));
  if (ownFields.length) {
    return value === true || Object.keys(Object(value)).some((name) => ownFields.includes(`${setting}.${name}`));
  }
  const ids = typeof value === "string" ? (parseJson(value) ?? value.split(",")) : value;
  return Array.isArray(ids) && ids.every((id) => typeof id === "string" && /^\s*[A-Za-z0-9]+\s*$/.test(id));
}

/** Whether an entry can only be meant for this app. Other tools have a baseUrl or a signingKey too. */
function isMeantForUs(miss: NearMiss, fields: readonly string[]): boolean {
  const name = miss.path.join(".").replace(/^context\./i, "");
  if (name === miss.setting && fields.includes(name)) return true;
  if (/^d1/i.test(name)) return true;
  const isSpeltExactly = name === miss.setting.split(".").at(-1);
  return isSpeltExactly && miss.setting.endsWith("Keys") && fitsKeySetting(miss, fields);
}

/** A near miss is an error only if it is surely ours, and the setting would otherwise get a harmful default. */
function checkUnreadEntries(stack: Stack, settings: Settings, given: Context, files: readonly ContextFile[]): void {
  const flags = Object.entries(given).filter(([name]) => !files.some(({ context }) => name in context));
  for (const source of [...files, { name: "the -c flags", context: Object.fromEntries(flags) }]) {
    const misses = findNearMisses(source, [...settings.names, ...settings.fields]);
    for (const miss of misses) {
      const { key, setting, reason, fix } = miss;
      // All of a user's apps share ~/.cdk.json.
      const isOurs = source.name !== "~/.cdk.json" && isMeantForUs(miss, settings.fields);
      const wouldDoHarm = hasHarmfulDefault(setting) && !isSet(given, setting);
      if (isOurs && wouldDoHarm) throw invalidSetting(reason, fix);
      warn(stack, `${printable(key, MAX_PATH_LENGTH)}Unknown`, `${reason} ${fix}`);
    }
    for (const name of Object.keys(source.context).filter(mayBeSetting)) {
      if (settings.names.has(name) || misses.some(({ key }) => key === name)) continue;
      const message = `${name} is not a setting, and has no effect. See "Settings in cdk.json" in docs/reference.md.`;
      warn(stack, `${name}Unknown`, message);
    }
  }
}

function refuseRepeatedSettings(settings: Settings, files: readonly ContextFile[]): void {
  for (const { name, repeated = [] } of files) {
    const prefix = name === "cdk.context.json" ? "" : "context.";
    const paths = [...settings.names, ...settings.fields].map((setting) => prefix + setting);
    refuseRepeated(name, repeated, paths);
  }
}

/** Reports each entry that has no effect, and each setting that the next deploy could lose. Call it after all are read. */
export function checkSettings(stack: Stack, settings: Settings, files: readonly ContextFile[]): void {
  const given: Context = stack.node.getAllContext();
  if (given.baseUrl === "") throw invalidSetting("baseUrl is empty.", "Set it, or remove it to call Thales itself.");
  refuseRepeatedSettings(settings, files);
  warnOfFlags(stack, settings, given, mergeContext(files));
  warnOfOtherFiles(stack, settings, files);
  checkUnreadEntries(stack, settings, given, files);
}
