import { D1BrokerError } from "../core/errors.js";
import { invalidRequest } from "../core/protocol.js";

const FIX = "Pass the fields themselves, as in { pan, exp }.";

/** The fields that D1 documents. If JSON would skip one, such as a getter, card data would be lost. */
const CARD_FIELDS = ["pan", "exp", "name", "cvv"];

/** Matched by tag, because `instanceof` fails across a test runner's sandboxes. */
const OPAQUE_TAGS = [
  // Collections.
  "Map",
  "Set",
  "WeakMap",
  "WeakSet",
  "Ref",
  "WeakRef",
  // Objects whose content is in internal slots.
  "Error",
  "RegExp",
  "ArrayBuffer",
  "SharedArrayBuffer",
  // Sequences. Any tag that ends in "Iterator" is one too.
  "Generator",
  "AsyncGenerator",
];

const TRANSPARENT_TAGS = ["Array", "String", "Boolean"];

/** An object literal, or an object with no prototype, and not an instance of a class. */
function isPlain(value: object): boolean {
  const prototype = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** Whether an object without enumerable fields has others, such as a class's getters. */
function hasHiddenMembers(value: object): boolean {
  const owners = isPlain(value) ? [value] : [value, Object.getPrototypeOf(value)];
  return owners.flatMap(Object.getOwnPropertyNames).some((name) => name !== "constructor");
}

function lossInObject(value: Record<string, unknown>, isTopLevel: boolean): string | undefined {
  if (typeof value.then === "function") return "a promise, so an `await` may be missing";
  const tag = Object.prototype.toString.call(value).slice("[object ".length, -1);
  if (TRANSPARENT_TAGS.includes(tag)) return undefined;
  if (tag === "Number") return lossInNumber(Number(value));
  if (OPAQUE_TAGS.includes(tag) || tag.endsWith("Iterator")) return "a built-in object whose content JSON leaves out";

  const keys = Object.keys(value);
  const hidden = CARD_FIELDS.find((name) => value[name] !== undefined && !keys.includes(name));
  if (hidden) return `an object whose ${hidden} JSON cannot see`;
  if (keys.some((key) => value[key] !== undefined)) return undefined;
  if (!keys.length) return hasHiddenMembers(value) ? "an object with no fields that JSON can see" : undefined;
  return isTopLevel || isPlain(value) ? "an object whose fields are all undefined" : undefined;
}

function lossInNumber(value: number): string | undefined {
  if (!Number.isFinite(value)) return "not a finite number";
  return Math.abs(value) > Number.MAX_SAFE_INTEGER ? "a number too long to be exact, and must be text" : undefined;
}

/** What JSON would lose or change of a member, if anything. `written` is what any toJSON has made of it. */
function lossIn(holder: Record<string, unknown>, key: string, written: unknown): string | undefined {
  const given = holder[key];
  if (ArrayBuffer.isView(given)) return "binary data";
  if (written === null) {
    const isDate = typeof (given as Date | undefined)?.getTime === "function";
    return isDate ? "a date with no value" : undefined;
  }
  if (typeof written === "object") return lossInObject(written as Record<string, unknown>, key === "");
  if (typeof written === "number") return lossInNumber(written);
  if (typeof written === "string" || typeof written === "boolean") return undefined;
  // An undefined field is one that was left out.
  if (written === undefined) return Array.isArray(holder) ? "an array with a gap" : undefined;
  if (typeof written === "function" && isMethod(holder, key)) return undefined;
  return `a ${typeof written}`;
}

/** A class's methods, and an override such as `toString`, are no data. */
function isMethod(holder: object, key: string): boolean {
  if (Array.isArray(holder)) return false;
  return !isPlain(holder) || key in Object.prototype;
}

function describePlace(key: string): string {
  if (key === "") return "The data";
  // A key with digits could itself be card data.
  return /^[A-Za-z_]{1,24}$/.test(key) ? `The field ${key}` : "A value in the data";
}

function refuseLoss(this: Record<string, unknown>, key: string, written: unknown): unknown {
  const loss = lossIn(this, key, written);
  if (!loss) return written;
  throw invalidRequest(`${describePlace(key)} is ${loss}.`, FIX);
}

/** The data as JSON, or an error if that would not be the data. No error quotes a value. */
export function toJson(data: unknown): string {
  let json: string | undefined;
  try {
    json = JSON.stringify(data, refuseLoss);
  } catch (error) {
    // JSON's own message may quote the data.
    if (error instanceof D1BrokerError) throw error;
  }
  if (json?.startsWith("{") || json?.startsWith("[")) return json;
  throw invalidRequest("The data is not an object that JSON can hold.", FIX);
}
