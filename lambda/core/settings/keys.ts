import { isRecord, kindOf } from "../untrusted-input.js";
import { checkKeyArn, checkLabel, invalidSetting, parseList } from "./checks.js";

/** A KMS key, and the `kid` that Thales knows it by. */
export interface KeySetting {
  readonly kid: string;
  readonly keyArn: string;
}

/** Every signing key may be tried within one invocation, so the list is short. */
const MAX_KEYS = 5;

/** Checks the number of keys and that no `kid` stands twice. */
export function checkKids(name: string, kids: readonly string[]): void {
  if (kids.length < 1 || kids.length > MAX_KEYS) {
    throw invalidSetting(`${name} has ${kids.length} keys.`, `List 1 to ${MAX_KEYS}.`);
  }
  const repeated = kids.find((kid, index) => kids.indexOf(kid) !== index);
  if (repeated) throw invalidSetting(`${name} has the kid "${repeated}" twice.`, "Give each key its own kid.");
}

/** Reads a list of keys, from a variable's JSON or as it was passed. */
export function parseKeys(name: string, value: unknown): KeySetting[] {
  const fix = 'Set it to JSON like [{"kid":"...","keyArn":"arn:..."}].';
  const entries = parseList(name, value, fix).map((entry, index) => {
    if (isRecord(entry)) return entry;
    throw invalidSetting(`${name} is not a JSON list of objects: entry ${index + 1} is ${kindOf(entry)}.`, fix);
  });
  const keys = entries.map((entry, index) => ({
    kid: checkLabel(`${name}[${index}].kid`, entry.kid),
    keyArn: checkKeyArn(`${name}[${index}].keyArn`, entry.keyArn),
  }));
  const kids = keys.map((key) => key.kid);
  checkKids(name, kids);
  return keys;
}
