import { invalidRequest } from "../../../lambda/core/protocol.js";
import { invalidSetting } from "../../../lambda/core/settings/checks.js";
import { errorName, isRecord, parseJson, printable } from "../../../lambda/core/untrusted-input.js";
import { THALES_PATH } from "../../emulator/d1/onboarding.js";

const TIMEOUT_MS = 10_000;
const START = "Start `d1-token-broker emulate`, and load the variables that it prints.";

export interface OnboardingReply {
  readonly text: string;
  /** What each registered key is used for. An older emulator does not say. */
  readonly uses: readonly unknown[];
}

/** An older emulator prints only `AWS_ENDPOINT_URL`. */
function findEmulator(): { url: string; notEmulator: Error } {
  const { D1_EMULATOR_URL, AWS_ENDPOINT_URL = "" } = process.env;
  const reason = D1_EMULATOR_URL
    ? "D1_EMULATOR_URL is not the emulator's."
    : "D1_EMULATOR_URL is not set, and AWS_ENDPOINT_URL is not the emulator's.";
  const fix = `${START} If the broker runs on another emulator of AWS, add --d1-only.`;
  return { url: D1_EMULATOR_URL || AWS_ENDPOINT_URL, notEmulator: invalidSetting(reason, fix) };
}

/** Hands something to the running emulator, as one would mail it to Thales. It goes nowhere but to loopback. */
export async function sendToEmulator(task: string, body: string, what: string): Promise<OnboardingReply> {
  const { url, notEmulator } = findEmulator();
  if (!/^http:\/\/127\.0\.0\.1:\d+$/.test(url)) throw notEmulator;
  const request = { method: "POST", body, redirect: "manual", signal: AbortSignal.timeout(TIMEOUT_MS) } as const;
  const { status, reply } = await fetch(`${url}${THALES_PATH}${task}`, request)
    .then(async (response) => ({ status: response.status, reply: parseJson(await response.text()) }))
    .catch((error: unknown) => {
      const cause = errorName(isRecord(error) ? (error.cause ?? error) : error);
      throw invalidSetting(`The emulator did not answer (${cause}).`, START);
    });
  if (!isRecord(reply) || typeof reply.text !== "string") throw notEmulator;
  if (status === 200) return { text: reply.text, uses: Array.isArray(reply.uses) ? reply.uses : [] };
  if (status === 404) throw invalidSetting("The running emulator is too old to do this.", START);
  throw invalidRequest(
    `The emulator refuses ${printable(what)}. ${printable(reply.text)}`,
    "Put that right, and run the command again. Give a file as the earlier step wrote it.",
  );
}
