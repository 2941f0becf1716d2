import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { decodeText } from "../../../lambda/core/identity/formats/index.js";
import { invalidSetting } from "../../../lambda/core/settings.js";
import { errorName, isRecord, parseJson, printable } from "../../../lambda/core/untrusted-input.js";

const lineAt = (text: string, index: number) => text.slice(0, index).split(/\r\n?|\n/).length;

export function readBytes(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw invalidSetting(
      `${printable(path)} cannot be read (${errorName(error)}).`,
      "Give the path from the folder of cdk.json.",
    );
  }
}

/** Whether the text is valid JSON, or could become so if more followed. */
function isJsonPrefix(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch (error) {
    const { message } = error as SyntaxError;
    return message.startsWith("Unexpected end") || Number(/JSON at position (\d+)/.exec(message)?.[1]) >= text.length;
  }
}

/** `JSON.parse` gives no position for some errors, so this looks for the first line at which parsing fails. */
function describeSyntaxError(text: string): string {
  const lines = text.split(/\r\n?|\n/);
  const index = lines.findIndex((_, last) => !isJsonPrefix(`${lines.slice(0, last + 1).join("\n")}\n`));
  if (index >= 0) return `has a syntax error in line ${index + 1}`;
  return `ends too early, in line ${lineAt(text, text.trimEnd().length)}`;
}

/** `JSON.parse` keeps only the last of two equal names. Names such as "//" are comments, and may repeat. */
function refuseDuplicateNames(path: string, text: string): void {
  const objects: Set<string>[] = [];
  for (const { 0: token, 1: name, 2: colon, index } of text.matchAll(/"((?:[^"\\]|\\.)*)"(\s*:)?|[{}]/g)) {
    if (token === "{") objects.push(new Set());
    if (token === "}") objects.pop();
    if (!colon || !name || !/^[a-z]\w*$/i.test(name)) continue;
    if (objects.at(-1)?.has(name)) {
      const line = lineAt(text, index);
      throw invalidSetting(
        `${path} has ${name} a second time in line ${line}.`,
        "Merge the two: only the last would count.",
      );
    }
    objects.at(-1)?.add(name);
  }
}

/** Reads a file that holds one JSON object. An error names the line, but never quotes it. */
export function readJsonObject(path: string): Record<string, unknown> {
  const bytes = readBytes(path);
  // UTF-16 and UTF-32 have zero bytes. Anything else is a legacy code page, and the file does not say which.
  if (!isUtf8(bytes) && !bytes.includes(0)) {
    const line = lineAt(String(bytes), String(bytes).indexOf("\ufffd"));
    throw invalidSetting(`${path} is not UTF-8 in line ${line}.`, "Save it as UTF-8.");
  }
  const text = decodeText(bytes);
  const json = parseJson(text);
  if (json === undefined) {
    const fix = "Check the commas, quotes and brackets there and in the line before. JSON has no comments.";
    throw invalidSetting(`${path} ${describeSyntaxError(text)}.`, fix);
  }
  if (!isRecord(json)) throw invalidSetting(`${path} is not a JSON object.`, "Put its content between { and }.");
  refuseDuplicateNames(path, text);
  return json;
}
