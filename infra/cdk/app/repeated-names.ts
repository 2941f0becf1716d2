import { lineAt } from "../../../lambda/core/json-syntax.js";
import { invalidSetting } from "../../../lambda/core/settings/checks.js";

/** A name that stands twice in one JSON object, of which `JSON.parse` keeps only the last. */
export interface RepeatedName {
  /** The names that lead to it, and its own, with dots between them. */
  readonly path: string;
  readonly line: number;
}

/** A string, with the colon that makes it a name, or a brace. */
const TOKEN = /"((?:[^"\\]|\\.)*)"(\s*:)?|[{}]/g;

/** `text` must be valid JSON. */
export function findRepeatedNames(text: string): RepeatedName[] {
  const repeated: RepeatedName[] = [];
  const openObjects: string[][] = [];
  for (const { 0: token, 1: name = "", 2: colon, index } of text.matchAll(TOKEN)) {
    if (token === "{") openObjects.push([]);
    if (token === "}") openObjects.pop();
    const names = openObjects.at(-1);
    if (!colon || !names) continue;
    const isRepeated = names.includes(name);
    names.push(name);
    if (isRepeated) {
      const path = openObjects.map((open) => open.at(-1)).join(".");
      repeated.push({ path, line: lineAt(text, index) });
    }
  }
  return repeated;
}

/** Refuses the first repeated name that is one of `paths`. Any other may be a comment, or another tool's. */
export function refuseRepeated(file: string, repeated: readonly RepeatedName[], paths: readonly string[]): void {
  const found = repeated.find(({ path }) => paths.includes(path));
  if (!found) return;
  throw invalidSetting(
    `${file} has ${found.path} a second time in line ${found.line}.`,
    "Merge the two: only the last would count.",
  );
}
