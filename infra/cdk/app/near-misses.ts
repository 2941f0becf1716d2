import { isRecord, printable } from "../../../lambda/core/untrusted-input.js";
import type { Context, ContextFile } from "./context-files.js";

/** An entry that has no effect, but looks like a setting. */
export interface NearMiss {
  /** The first name in the entry's path. */
  readonly key: string;
  readonly path: readonly string[];
  readonly value: unknown;
  /** The setting that was probably meant, such as "signingKeys" or "cardKeys.decryptionKeys". */
  readonly setting: string;
  readonly reason: string;
  readonly fix: string;
}

/** The names of the CDK's own entries, which may resemble a setting. */
const CDK_ENTRIES = [
  // Feature flags, such as @aws-cdk/core:checkSecretUsage.
  /^@/,
  // The CDK's own values, such as aws:cdk:enable-path-metadata.
  /^aws[:-]/,
  // Cached lookups, whose names hold their parameters.
  /=/,
  // Options of the CDK CLI.
  /^(?:tags|roleArn)$/,
];

/** JSON has no comments, so people switch an entry off with a prefix. */
const COMMENTED_OUT = /^[/#_]/;

/** How much of an entry's path a message or a warning's id shows. */
export const MAX_PATH_LENGTH = 80;

/** A shorter name must match exactly, or "app" would be taken for "vpc". */
const MIN_FUZZY_LENGTH = 6;

/** Enough for a letter that is wrong, missing or extra, and for two that are swapped. */
const MAX_TYPO_LENGTH = 2;

/** Drops case, separators and prefixes, so that D1_ISSUER_ID and d1:issuerId both match issuerId. */
function normalize(name: string): string {
  return name
    .toLowerCase()
    .replace(/^.*[:.]|[^a-z0-9]/g, "")
    .replace(/^d1/, "");
}

/** Whether `given` is `wanted` with one typo, or without its ending, as in storageKey for storageKeyArn. */
function resembles(given: string, wanted: string): boolean {
  const shorter = Math.min(given.length, wanted.length);
  if (shorter < MIN_FUZZY_LENGTH) return given === wanted;
  let prefixLength = 0;
  while (prefixLength < shorter && given[prefixLength] === wanted[prefixLength]) prefixLength++;
  if (prefixLength === given.length) return true;

  const maxSuffixLength = shorter - prefixLength;
  let suffixLength = 0;
  while (suffixLength < maxSuffixLength && given.at(-1 - suffixLength) === wanted.at(-1 - suffixLength)) suffixLength++;
  const differingLength = Math.max(given.length, wanted.length) - prefixLength - suffixLength;
  return differingLength <= MAX_TYPO_LENGTH;
}

function findSetting(key: string, settings: readonly string[]): string | undefined {
  const given = normalize(key);
  return (
    settings.find((setting) => setting === key) ??
    settings.find((setting) => normalize(setting) === given) ??
    settings.find((setting) => resembles(given, normalize(setting)))
  );
}

/** The path of each entry, at any depth, whose name resembles a setting. */
function search(object: Context, settings: readonly string[]): Pick<NearMiss, "path" | "value" | "setting">[] {
  return Object.entries(object).flatMap(([key, value]) => {
    const isCdkEntry = CDK_ENTRIES.some((pattern) => pattern.test(key));
    if (isCdkEntry || COMMENTED_OUT.test(key)) return [];
    const setting = findSetting(key, settings);
    if (setting) return [{ path: [key], value, setting }];
    return isRecord(value) ? search(value, settings).map((found) => ({ ...found, path: [key, ...found.path] })) : [];
  });
}

/** Finds the `settings` that are misspelt, nested at the wrong depth, or outside the context. */
export function findNearMisses(
  { name, context, outside = {} }: Omit<ContextFile, "name"> & { readonly name: string },
  settings: readonly string[],
): NearMiss[] {
  const unread = Object.fromEntries(
    Object.entries(context).filter(([key]) => key.includes(".") || !settings.includes(key)),
  );
  const describe = (object: Context, place: string) =>
    search(object, settings).map(({ path, value, setting }) => {
      const [group, field] = setting.split(".");
      const spelling = field ? `"${group}": { "${field}": ... }` : `"${setting}"`;
      return {
        key: path[0] ?? "",
        path,
        value,
        setting,
        reason: `${printable(path.join("."), MAX_PATH_LENGTH)} ${place} has no effect.`,
        fix: `Write it as ${spelling}, directly inside "context" in cdk.json, or remove it.`,
      };
    });
  return [...describe(unread, `in ${name}`), ...describe(outside, `outside the context of ${name}`)];
}
