import { existsSync, readFileSync } from "node:fs";
import type { App } from "aws-cdk-lib";
import { decodeText } from "../../../lambda/core/identity/formats/index.js";
import { invalidSetting } from "../../../lambda/core/settings.js";
import { errorName, isRecord, parseJson, printable } from "../../../lambda/core/untrusted-input.js";

/** Reads a file that a setting names, however an editor has saved it. */
export function readText(path: string): string {
  try {
    return decodeText(readFileSync(path));
  } catch (error) {
    throw invalidSetting(
      `${printable(path)} cannot be read (${errorName(error)}).`,
      "Give the path from the folder of cdk.json.",
    );
  }
}

/** The context values in a cdk.json, if there is one. */
export function readSaved(path: string): Record<string, unknown> {
  if (!existsSync(path)) return {};
  const json = parseJson(readText(path));
  if (isRecord(json)) return isRecord(json.context) ? json.context : {};
  throw invalidSetting(`${path} is not a JSON object.`, "Check its commas and quotes. JSON has no comments.");
}

/** Settings by name. `-c` gives each as text, while cdk.json can also hold lists, objects, numbers and flags. */
export class Settings {
  readonly #get: (name: string) => unknown;
  readonly #prefix: string;
  readonly #read = new Set<string>();
  readonly #required = new Set<string>();

  constructor(get: (name: string) => unknown, prefix = "") {
    this.#get = (name) => {
      this.#read.add(name);
      return get(name) === "" ? undefined : (get(name) ?? undefined);
    };
    this.#prefix = prefix;
  }

  static of(app: App): Settings {
    return new Settings((name) => app.node.tryGetContext(name));
  }

  text(name: string): string | undefined {
    const value = this.#get(name);
    if (typeof value === "object") throw this.#refuse(name, "is not text", "Write it in quotes.");
    return value === undefined ? undefined : String(value);
  }

  required(name: string, what: string): string {
    this.#required.add(name);
    const value = this.text(name);
    if (value === undefined) throw this.#refuse(name, "is missing", `Set it to ${what}, in the context of cdk.json.`);
    return value;
  }

  wholeNumber(name: string): number | undefined {
    const value = this.text(name);
    if (value === undefined) return undefined;
    if (/^\d+$/.test(value)) return Number(value);
    throw this.#refuse(name, `cannot be "${printable(value, 40)}"`, "Set it to a whole number.");
  }

  flag(name: string): boolean {
    const value = this.text(name) ?? "false";
    if (value === "true" || value === "false") return value === "true";
    throw this.#refuse(name, "is neither true nor false", "Set it to true, or leave it out.");
  }

  list(name: string): string[] | undefined {
    const value = this.#get(name);
    const items: unknown =
      typeof value === "string" ? (value.startsWith("[") ? parseJson(value) : value.split(",")) : value;
    if (value === undefined) return undefined;
    if (Array.isArray(items) && items.every((item) => typeof item === "string"))
      return items.map((item) => item.trim());
    throw this.#refuse(name, "is not a list of text", 'Write it like ["Next", "Initial"].');
  }

  /** An object with some of these fields. `true` stands for one with none. */
  group(name: string, fields: readonly string[]): Settings | undefined {
    const given = this.#get(name);
    const value = typeof given === "string" ? parseJson(given) : given;
    if (given === undefined || value === false) return undefined;
    const fix = `Its fields are ${fields.join(", ")}.`;
    if (value !== true && !isRecord(value)) throw this.#refuse(name, "is not a JSON object", fix);
    const unknown = Object.keys(value).find((field) => !fields.includes(field));
    if (unknown) throw this.#refuse(name, `has no field ${printable(unknown, 40)}`, fix);
    return new Settings((field) => (value === true ? undefined : value[field]), `${this.#prefix}${name}.`);
  }

  /** The names that have been asked for. Once the stack is built, these are all the settings. */
  get names(): string[] {
    return [...this.#read];
  }

  isRequired(name: string): boolean {
    return this.#required.has(name);
  }

  /** Those of the names that nothing has asked for. The CDK's own have a colon or a hyphen in them. */
  unread(names: readonly string[]): string[] {
    return names.filter((name) => /^\w+$/.test(name) && !this.#read.has(name));
  }

  #refuse(name: string, problem: string, fix: string): Error {
    return invalidSetting(`The context value ${this.#prefix}${name} ${problem}.`, fix);
  }
}
