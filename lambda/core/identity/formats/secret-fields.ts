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

/** An array of strings that are no longer than this is one text, split into its lines. */
const MAX_LINE_LENGTH = 80;

const PASSPHRASE_PREFIXES = [
  "",
  // The passphrase of a PKCS#12 file.
  ...["pfx", "p12", "pkcs12"],
  // The passphrase of a key.
  ...["key", "privatekey", "clientkey", "tlskey"],
];

// Only these two are known by name: a passphrase and a trust root cannot be told from their content.
const PASSPHRASE_NAMES = new Set(PASSPHRASE_PREFIXES.flatMap((prefix) => [`${prefix}passphrase`, `${prefix}password`]));
const SERVER_CA_NAMES = new Set(["serverca", "servercas"]);

/** A JSON string, even one that is cut short. It is captured, so that what is inside it is left alone. */
const STRING = /("(?:[^"\\]|\\.?)*(?:"|$))/;
const LINE_COMMENT = /\/\/[^\n]*/;
const BLOCK_COMMENT = /\/\*.*?(?:\*\/|$)/;
const BLANKS = /[\s\p{Cc}]+/u;
const TRAILING_COMMA = /,(?=[}\]])/;

function anyOf(patterns: readonly RegExp[], flags: string): RegExp {
  return new RegExp(patterns.map(({ source }) => source).join("|"), flags);
}

const STRING_OR_FILLER = anyOf([STRING, LINE_COMMENT, BLOCK_COMMENT, BLANKS], "gsu");
const STRING_OR_TRAILING_COMMA = anyOf([STRING, TRAILING_COMMA], "gs");

/** Parses JSON as people type it: with line breaks inside strings, comments, trailing commas or curly quotes. */
export function parseTypedJson(text: string): unknown {
  const doubleQuoted = text.includes('"') ? text : text.replace(/['\u2018\u2019\u201c\u201d]/g, '"');
  const compact = doubleQuoted.replace(STRING_OR_FILLER, (_, string = "") => string.replace(/\p{Cc}/gu, "\\n"));
  const repaired = compact.replace(STRING_OR_TRAILING_COMMA, (_, string = "") => string);
  return parseJson(repaired);
}

function addField(fields: SecretFields, target: string[], name: string, value: unknown, depth: number): void {
  const plainName = name.toLowerCase().replace(/[^a-z0-9]/g, "");
  if (PASSPHRASE_NAMES.has(plainName)) {
    if (typeof value === "string" || typeof value === "number") fields.passphrase ||= String(value);
    return;
  }
  addValue(fields, SERVER_CA_NAMES.has(plainName) ? fields.serverCas : target, value, depth);
}

function addValue(fields: SecretFields, target: string[], value: unknown, depth: number): void {
  if (depth > MAX_NESTING) throw invalidIdentity(`The JSON is nested more than ${MAX_NESTING} levels deep.`);
  if (typeof value === "string") {
    addText(fields, target, value, depth);
  } else if (Array.isArray(value)) {
    const isLines = value.every((line) => typeof line === "string" && line.length <= MAX_LINE_LENGTH);
    const items = isLines ? [value.join("\n")] : value;
    for (const item of items) addValue(fields, target, item, depth + 1);
  } else if (isRecord(value)) {
    for (const [name, item] of Object.entries(value)) addField(fields, target, name, item, depth + 1);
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

/** PEM can be picked out of broken JSON, but a passphrase or serverCa would silently lose its meaning. */
function canReadWithoutJson(text: string): boolean {
  const hasNamedField = /pass(?:phrase|word)|server.?ca/i.test(text);
  return text.includes("BEGIN") && !hasNamedField;
}

function addText(fields: SecretFields, target: string[], text: string, depth: number): void {
  const trimmed = text.trim();
  const part = jsonPart(trimmed);
  const json = part && (parseJson(part) ?? parseTypedJson(part));
  if (json !== undefined) {
    addValue(fields, target, json, depth + 1);
    return;
  }
  if (depth === 0 && part?.startsWith("{") && !canReadWithoutJson(part)) {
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
