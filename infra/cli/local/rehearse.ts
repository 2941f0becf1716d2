import { decodeText } from "../../../lambda/core/identity/formats/index.js";
import { invalidRequest } from "../../../lambda/core/protocol.js";
import { invalidSetting } from "../../../lambda/core/settings.js";
import { errorName, isRecord, parseJson, printable } from "../../../lambda/core/untrusted-input.js";
import { THALES_PATH } from "../../emulator/d1/thales-desk.js";
import { pemLines, type Report } from "../report.js";
import { readUserFile } from "../terminal-input.js";

const TIMEOUT_MS = 10_000;
const START = "Start `d1-token-broker emulate`, and load the variables that it prints.";

/** Hands something to the running emulator, as one would mail it to Thales. It goes nowhere but to loopback. */
async function sendToDesk(task: string, body: string, what: string): Promise<string> {
  const endpoint = process.env.AWS_ENDPOINT_URL ?? "";
  if (!/^http:\/\/127\.0\.0\.1:\d+$/.test(endpoint))
    throw invalidSetting("AWS_ENDPOINT_URL is not the emulator's.", START);
  const request = {
    method: "POST",
    body,
    signal: AbortSignal.timeout(TIMEOUT_MS),
  };
  const response = await fetch(`${endpoint}${THALES_PATH}${task}`, request).catch((error: unknown) => {
    throw invalidSetting(
      `The emulator did not answer (${errorName(isRecord(error) ? (error.cause ?? error) : error)}).`,
      START,
    );
  });
  const reply = parseJson(await response.text());
  const text = isRecord(reply) && typeof reply.text === "string" ? reply.text : `It answered ${response.status}.`;
  if (response.ok) return text;
  throw invalidRequest(
    `The emulator refuses ${printable(what)}. ${printable(text)}`,
    "Give it as the earlier step wrote it.",
  );
}

async function sendFile(task: string, path: string): Promise<string> {
  return sendToDesk(task, decodeText(await readUserFile(path)), path);
}

/** The `rehearse deploy-keys` command. */
export async function deployKeys(list: string): Promise<Report> {
  const ids = list.split(",").map((id) => id.trim());
  const kids = (await sendToDesk("deploy-keys", ids.join(), "the list")).split("\n");
  const keys = ids.map((id, index) => ({ id, kid: kids[index] }));
  return {
    json: { keys },
    lines: keys.map(({ id, kid }) => `The emulated broker has the key ${id}, with the kid ${kid}.`),
  };
}

/** The `rehearse retire-key` command. */
export async function retireKey(kid: string): Promise<Report> {
  await sendToDesk("retire-key", kid, "the kid");
  return { json: { kid }, lines: [`The emulated D1 no longer accepts the kid ${kid}.`] };
}

/** The `rehearse register-key` command. */
export async function registerKey(path: string): Promise<Report> {
  const kids = (await sendFile("register-key", path)).split("\n");
  return { json: { kids }, lines: kids.map((kid) => `The emulated D1 now knows the kid ${kid}.`) };
}

/** The `rehearse sign-csr` command. */
export async function signCsr(path: string): Promise<Report> {
  const chain = await sendFile("sign-csr", path);
  return {
    json: { chain },
    lines: pemLines(chain),
    notes: ["Signed by the emulated Thales CA. The result holds your certificate, and then the CA's."],
  };
}
