import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { decodeText } from "../../../lambda/core/identity/formats/index.js";
import { describeSyntaxError, lineAt } from "../../../lambda/core/json-syntax.js";
import { invalidSetting } from "../../../lambda/core/settings/checks.js";
import { errorName, isRecord, parseJson, printable } from "../../../lambda/core/untrusted-input.js";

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

/** Reads a file that holds one JSON object. An error names the line, but never quotes it. */
export function readJsonObject(path: string): { json: Record<string, unknown>; text: string } {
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
  return { json, text };
}
