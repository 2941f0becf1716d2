import type { App } from "aws-cdk-lib";
import { invalidSetting } from "../../../lambda/core/settings.js";
import { isRecord, parseJson, printable } from "../../../lambda/core/untrusted-input.js";
import type { ContextFile } from "./context-files.js";
import { findNearMisses } from "./near-misses.js";

/** Settings by name. `-c` gives each as text, while cdk.json can also hold lists, objects, numbers and flags. */
export class Settings {
  /** The fields of each group that has been asked for, such as "vpc.vpcId". */
  readonly fields: string[] = [];
  readonly #files: readonly ContextFile[];
  readonly #get: (name: string) => unknown;
  readonly #prefix: string;
  readonly #read = new Set<string>();
  readonly #required = new Set<string>();

  constructor(get: (name: string) => unknown, prefix = "", files: readonly ContextFile[] = []) {
    this.#get = (name) => {
      this.#read.add(name);
      return get(name) === "" ? undefined : (get(name) ?? undefined);
    };
    this.#prefix = prefix;
    this.#files = files;
  }

  static of(app: App, files?: readonly ContextFile[]): Settings {
    return new Settings((name) => app.node.tryGetContext(name), "", files);
  }

  text(name: string): string | undefined {
    const value = this.#get(name);
    if (typeof value === "object") throw this.#refuse(name, "is not text", "Write it in quotes.");
    return value === undefined ? undefined : String(value);
  }

  required(name: string, what: string): string {
    this.#required.add(name);
    const value = this.text(name);
    if (value !== undefined) return value;
    const [miss] = this.#files.flatMap((file) => findNearMisses(file, [name]));
    const fix = miss ? `${miss.reason} ${miss.fix}` : `Set it to ${what}, in the context of cdk.json.`;
    throw this.#refuse(name, "is missing", fix);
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
    this.fields.push(...fields.map((field) => `${name}.${field}`));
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

  #refuse(name: string, problem: string, fix: string): Error {
    return invalidSetting(`The context value ${this.#prefix}${name} ${problem}.`, fix);
  }
}
