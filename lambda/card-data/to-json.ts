import { D1BrokerError } from "../core/errors.js";
import { invalidRequest } from "../core/protocol.js";

const FIX = "Pass the fields themselves, as in { pan, exp }.";

function objectLoss(value: object): string | undefined {
  if ("then" in value && typeof value.then === "function") return "a promise, so an `await` may be missing";
  // By tag, since a test runner's sandbox has classes of its own.
  const tag = Object.prototype.toString.call(value).slice("[object ".length, -1);
  if (/^(?:Array|String|Boolean)$/.test(tag)) return undefined;
  if (tag === "Number") return lossIn(Number(value), false);
  if (/Map|Set|Error|RegExp|Buffer|Iterator|Generator/.test(tag))
    return "a built-in object whose content JSON leaves out";
  const isPlain = tag === "Object" && !Object.getPrototypeOf(Object.getPrototypeOf(value) ?? value);
  return isPlain || Object.keys(value).length ? undefined : "an object with no fields that JSON can see";
}

/** What JSON would lose or change of a value, if anything. An undefined field is one that was left out. */
function lossIn(value: unknown, inArray: boolean): string | undefined {
  if (value === undefined) return inArray ? "an array with a gap" : undefined;
  if (typeof value === "number") {
    if (!Number.isFinite(value)) return "not a finite number";
    return Math.abs(value) > Number.MAX_SAFE_INTEGER ? "a number too long to be exact, and must be text" : undefined;
  }
  if (typeof value === "object") return value ? objectLoss(value) : undefined;
  return typeof value === "string" || typeof value === "boolean" ? undefined : `a ${typeof value}`;
}

function refuseLoss(this: Record<string, unknown>, key: string, written: unknown): unknown {
  // `written` is what any toJSON has made of `given`.
  const [given, inArray] = [this[key], Array.isArray(this)];
  // An object's toJSON may stand for it, but not with nothing, as an invalid date's does.
  const vanished =
    typeof given === "object" && given !== null && written == null ? "an object with no value" : undefined;
  const loss = vanished ?? (ArrayBuffer.isView(given) ? "binary data" : lossIn(written, inArray));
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
  if (json === "{}" && Object.keys(Object(data)).length) throw invalidRequest("Every field is undefined.", FIX);
  if (json?.startsWith("{") || json?.startsWith("[")) return json;
  throw invalidRequest("The data is not an object that JSON can hold.", FIX);
}
