// Lets a test suite in another language inject faults and read the counts, over HTTP.
import { validateHeaderName, validateHeaderValue } from "node:http";
import { isRecord, parseJson, printable, quoted } from "../../lambda/core/untrusted-input.js";
import type { EmulatorCounts } from "./emulator.js";
import type { Fault, Faults, FaultTarget } from "./shared/faults.js";
import { json, type Outgoing, type Responder } from "./shared/loopback.js";

/** Where the controls are on the emulator's endpoint. No AWS service has this path. */
const CONTROL_PATH = "/_emulator/";

const MAX_TIMER_MS = 2 ** 31 - 1;

type Rule = readonly [expected: string, accepts: (value: unknown) => unknown];

const wholeNumber = (min: number, max: number): Rule => [
  `a whole number from ${min} to ${max}`,
  (value) => Number.isInteger(value) && Number(value) >= min && Number(value) <= max,
];

function isHeader([name, value]: [string, unknown]): boolean {
  if (typeof value !== "string") return false;
  try {
    validateHeaderName(name);
    validateHeaderValue(name, value);
    return true;
  } catch {
    return false;
  }
}

const FLAG: Rule = ["true or false", (value) => typeof value === "boolean"];

const RULES: Readonly<Record<keyof Fault, Rule>> = {
  times: wholeNumber(1, Number.MAX_SAFE_INTEGER),
  delayMs: wholeNumber(0, MAX_TIMER_MS),
  hang: FLAG,
  reset: FLAG,
  status: wholeNumber(200, 599),
  errorName: ["a name such as ThrottlingException", (value) => typeof value === "string" && /^[\w.#]+$/.test(value)],
  headers: ["an object of valid headers", (value) => isRecord(value) && Object.entries(value).every(isHeader)],
  body: ["text", (value) => typeof value === "string"],
};

/** A misspelt field is refused: a test whose fault never happens would pass. `null` counts as absent. */
function parseFault(text: string): [FaultTarget, Fault] {
  const given = parseJson(text);
  if (!isRecord(given)) throw new TypeError('Send a JSON object, such as {"target":"d1Api","status":503}.');
  const entries = Object.entries(given).filter(([name, value]) => name !== "target" && value !== null);
  for (const [name, value] of entries) {
    if (!Object.hasOwn(RULES, name)) {
      throw new TypeError(`A fault has no field ${quoted(name)}. Use ${Object.keys(RULES).join(", ")}.`);
    }
    const [expected, accepts] = RULES[name as keyof Fault];
    if (!accepts(value)) throw new TypeError(`${name} must be ${expected}.`);
  }
  const fault: Fault = Object.fromEntries(entries);
  const hasEffect = fault.delayMs || fault.hang || fault.reset || fault.status || fault.errorName;
  if (!hasEffect) {
    throw new TypeError("The fault would do nothing. Give it delayMs, hang, reset, status or errorName.");
  }
  return [printable(String(given.target)) as FaultTarget, fault];
}

/** Serves the controls, and passes any other request to `next`. Injected faults do not apply to the controls. */
export function withRemoteControl(next: Responder, faults: Faults, counts: () => EmulatorCounts): Responder {
  const routes: Readonly<Record<string, (body: string) => Outgoing>> = {
    [`POST ${CONTROL_PATH}faults`]: (body) => {
      faults.add(...parseFault(body));
      return { status: 204 };
    },
    [`DELETE ${CONTROL_PATH}faults`]: () => {
      faults.clear();
      return { status: 204 };
    },
    [`GET ${CONTROL_PATH}counts`]: () => json(200, counts()),
  };
  return async (request) => {
    const { message, url, body } = request;
    if (!url.pathname.startsWith(CONTROL_PATH)) return next(request);
    const route = routes[`${message.method} ${url.pathname}`];
    try {
      return route?.(body.toString()) ?? json(404, { message: `Use ${Object.keys(routes).join(", ")}.` });
    } catch (error) {
      if (error instanceof TypeError) return json(400, { message: error.message });
      throw error;
    }
  };
}
