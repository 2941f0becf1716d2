import { decodeText } from "../../../lambda/core/identity/formats/index.js";
import { invalidSetting } from "../../../lambda/core/settings/checks.js";
import { KEY_USES, type KeyUse } from "../../emulator/d1/key-registry.js";
import { registerTask } from "../../emulator/d1/onboarding.js";
import { unquoteLines } from "../pasted-input.js";
import { pemLines, type Report } from "../report.js";
import { readUserFile } from "../terminal-input.js";
import { type OnboardingReply, sendToEmulator } from "./onboarding-client.js";

export interface RegisterKeyOptions {
  readonly use?: KeyUse;
}

const EFFECTS: Record<KeyUse, string> = {
  signing: "accepts the broker's assertions signed by",
  card: "encrypts card data to",
  login: "accepts login tokens signed by",
};

const USE_ASSUMED =
  "It was taken for a signing key. D1 does not use it as a card key or login key unless you add --use card or --use login.";

async function sendFile(task: string, path: string): Promise<OnboardingReply> {
  return sendToEmulator(task, unquoteLines(decodeText(await readUserFile(path))), path);
}

/** The `rehearse deploy-keys` command. */
export async function deployKeys(list: string): Promise<Report> {
  const { D1_EMULATOR_URL, AWS_ENDPOINT_URL } = process.env;
  if (D1_EMULATOR_URL && D1_EMULATOR_URL !== AWS_ENDPOINT_URL) {
    throw invalidSetting(
      "Your broker does not run in this emulator, so the emulator cannot change its keys.",
      "Put the list in signingKeys, and deploy your stack.",
    );
  }
  const ids = list.split(",").map((id) => id.trim());
  const reply = await sendToEmulator("deploy-keys", ids.join(), "the list");
  const kids = reply.text.split("\n");
  const keys = ids.map((id, index) => ({ id, kid: kids[index] }));
  return {
    json: { keys },
    lines: keys.map(({ id, kid }) => `The emulated broker has the key ${id}, with the kid ${kid}.`),
  };
}

/** The `rehearse retire-key` command. */
export async function retireKey(kid: string): Promise<Report> {
  await sendToEmulator("retire-key", kid, "the kid");
  return { json: { kid }, lines: [`The emulated D1 no longer accepts the kid ${kid}.`] };
}

/** The `rehearse register-key` command. */
export async function registerKey(path: string, options: RegisterKeyOptions): Promise<Report> {
  const reply = await sendFile(registerTask(options.use), path);
  const kids = reply.text.split("\n");
  const keys = kids.map((kid, index) => ({ kid, use: KEY_USES.find((use) => use === reply.uses[index]) ?? "signing" }));
  const isUseAssumed = !options.use && keys.some(({ use }) => use === "signing");
  return {
    json: { kids, keys },
    lines: keys.map(({ kid, use }) => `The emulated D1 now knows the kid ${kid}, and ${EFFECTS[use]} that key.`),
    notes: isUseAssumed ? [USE_ASSUMED] : [],
  };
}

/** The `rehearse sign-csr` command. */
export async function signCsr(path: string): Promise<Report> {
  const chain = (await sendFile("sign-csr", path)).text;
  return {
    json: { chain },
    lines: pemLines(chain),
    notes: ["Signed by the emulated Thales CA. The result holds your certificate, and then the CA's."],
  };
}
