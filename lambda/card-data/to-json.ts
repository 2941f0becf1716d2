import { D1BrokerError } from "../core/errors.js";
import { invalidRequest } from "../core/protocol.js";

const FIX = "Pass the fields themselves, as in { pan, exp }.";

/** The fields that D1 documents. If JSON would skip one, such as a getter, card data would be lost. */
const CARD_FIELDS = ["pan", "exp", "name", "cvv"];

/** Matched by tag, because `instanceof` fails across a test runner's sandboxes. */
const OPAQUE = /^(?:(?:Weak)?(?:Map|Set|Ref)|Error|RegExp|(?:Shared)?ArrayBuffer|.*Iterator|(?:Async)?Generator)$/;

const isPlain = (value: object) => !Object.getPrototypeOf(Object.getPrototypeOf(value) ?? value);

function lossInObject(value: Record<string, unknown>, isWhole: boolean): string | undefined {
  if (typeof value.then === "function") return "a promise, so an `await` may be missing";
  const tag = Object.prototype.toString.call(value).slice("[object ".length, -1);
  if (/^(?:Array|String|Boolean)$/.test(tag)) return undefined;
  if (tag === "Number") return lossInNumber(Number(value));
  if (OPAQUE.test(tag)) return "a built-in object whose content JSON leaves out";

  const keys = Object.keys(value);
  const hidden = CARD_FIELDS.find((name) => value[name] !== undefined && !keys.includes(name));
  if (hidden) return `an object whose ${hidden} JSON cannot see`;
  if (keys.some((key) => value[key] !== undefined)) return undefined;
  if (keys.length) return isWhole || isPlain(value) ? "an object whose fields are all undefined" : undefined;
  const members = [value, ...(isPlain(value) ? [] : [Object.getPrototypeOf(value)])].flatMap(
    Object.getOwnPropertyNames,
  );
  return members.some((name) => name !== "constructor") ? "an object with no fields that JSON can see" : undefined;
}

function lossInNumber(value: number): string | undefined {
  if (!Number.isFinite(value)) return "not a finite number";
  return Math.abs(value) > Number.MAX_SAFE_INTEGER ? "a number too long to be exact, and must be text" : undefined;
}

/** What JSON would lose or change of a member, if anything. `written` is what any toJSON has made of it. */
function lossIn(holder: Record<string, unknown>, key: string, written: unknown): string | undefined {
  const given = holder[key];
  if (ArrayBuffer.isView(given)) return "binary data";
  if (written === null)
    return given && typeof (given as Date).getTime === "function" ? "a date with no value" : undefined;
  if (typeof written === "object") return lossInObject(written as Record<string, unknown>, key === "");
  if (typeof written === "number") return lossInNumber(written);
  // An undefined field is one that was left out, and a class's methods are no data.
  if (written === undefined) return Array.isArray(holder) ? "an array with a gap" : undefined;
  const isMethod =
    typeof written === "function" && !Array.isArray(holder) && (!isPlain(holder) || key in Object.prototype);
  return isMethod || typeof written === "string" || typeof written === "boolean" ? undefined : `a ${typeof written}`;
}

function refuseLoss(this: Record<string, unknown>, key: string, written: unknown): unknown {
  const loss = lossIn(this, key, written);
  if (!loss) return written;
  // A key with digits could itself be card data.
  const place = key === "" ? "The data" : /^[A-Za-z_]{1,24}$/.test(key) ? `The field ${key}` : "A value in the data";
  throw invalidRequest(`${place} is ${loss}.`, FIX);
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
