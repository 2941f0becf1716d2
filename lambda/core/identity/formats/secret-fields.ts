import { isRecord, parseJson } from "../../untrusted-input.js";
import { invalidIdentity } from "../material.js";

/** A secret's text, split by what each part is for. */
export interface SecretFields {
  /** Text that may hold keys and certificates of the client. */
  readonly contents: string[];
  readonly serverCas: string[];
  passphrase?: string;
}

const MAX_NESTING = 8;

// Only these two are known by name: a passphrase and a trust root cannot be told from their content.
const PASSPHRASE_NAME = /^(?:pfx|p12|pkcs12|(?:private|client|tls)?key)?pass(?:phrase|word)$/;
const SERVER_CA_NAME = /^servercas?$/;

/** Parses JSON as people type it: with line breaks inside strings, comments, trailing commas or curly quotes. */
export function parseTypedJson(text: string): unknown {
  const repaired = (text.includes('"') ? text : text.replace(/['\u2018\u2019\u201c\u201d]/g, '"'))
    .replace(/("(?:[^"\\]|\\.?)*(?:"|$))|\/\/[^\n]*|\/\*.*?(?:\*\/|$)|[\s\p{Cc}]+/gsu, (_, string?: string) =>
      string ? string.replace(/\p{Cc}/gu, "\\n") : "",
    )
    .replace(/("(?:[^"\\]|\\.?)*(?:"|$))|,(?=[}\]])/gs, (_, string?: string) => string ?? "");
  return parseJson(repaired);
}

function addValue(fields: SecretFields, target: string[], value: unknown, depth: number): void {
  if (depth > MAX_NESTING) throw invalidIdentity(`The JSON is nested more than ${MAX_NESTING} levels deep.`);
  if (typeof value === "string") addText(fields, target, value, depth);
  else if (Array.isArray(value)) {
    const isLines = value.every((line) => typeof line === "string" && line.length <= 80);
    for (const item of isLines ? [value.join("\n")] : value) addValue(fields, target, item, depth + 1);
  } else if (isRecord(value)) {
    for (const [name, item] of Object.entries(value)) {
      const plainName = name.toLowerCase().replace(/[^a-z0-9]/g, "");
      if (!PASSPHRASE_NAME.test(plainName)) {
        addValue(fields, SERVER_CA_NAME.test(plainName) ? fields.serverCas : target, item, depth + 1);
      } else if (typeof item === "string" || typeof item === "number") fields.passphrase ||= String(item);
    }
  }
}

/** The part of a text that is meant as JSON: all of it, or an object inside quotes, a code fence or a sentence. */
function jsonPart(text: string): string | undefined {
  if (/^[{["]/.test(text)) return text;
  const start = text.indexOf("{");
  const end = text.lastIndexOf("}") + 1;
  const isWrapped = start !== -1 && start < end && !/BEGIN/.test(text.slice(0, start) + text.slice(end));
  return isWrapped && text.includes(":", start) ? text.slice(start, end) : undefined;
}

function addText(fields: SecretFields, target: string[], text: string, depth: number): void {
  const trimmed = text.trim();
  const part = jsonPart(trimmed);
  const json = part && (parseJson(part) ?? parseTypedJson(part));
  if (json !== undefined) {
    addValue(fields, target, json, depth + 1);
    return;
  }
  // PEM can be picked out of broken JSON, but a passphrase or serverCa would silently lose its meaning.
  if (
    depth === 0 &&
    part?.startsWith("{") &&
    (/pass(?:phrase|word)|server.?ca/i.test(part) || !part.includes("BEGIN"))
  ) {
    throw invalidIdentity(
      "The text looks like JSON but is not valid JSON; a shell may have removed its quotes.",
      "Store it again from a file, or with `d1-token-broker cert import`.",
    );
  }
  if (trimmed) target.push(trimmed);
}

/** Splits JSON into its fields. Any other text is one piece of content. */
export function splitFields(text: string): SecretFields {
  const fields: SecretFields = { contents: [], serverCas: [] };
  addText(fields, fields.contents, text, 0);
  return fields;
}
