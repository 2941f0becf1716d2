import type { Command } from "commander";
import { decodeProtectedHeader, jwtVerify } from "jose";
import { amend, type D1BrokerError } from "../../../lambda/core/errors.js";
import { decodeText } from "../../../lambda/core/identity/formats/index.js";
import { invalidRequest } from "../../../lambda/core/protocol.js";
import type { KeySetting } from "../../../lambda/core/settings/keys.js";
import { loginVariableNames } from "../../../lambda/core/settings/login.js";
import { printable, tryParse } from "../../../lambda/core/untrusted-input.js";
import { D1LoginTokens } from "../../../lambda/login-token/index.js";
import { run } from "../commands.js";
import { unquoteLines } from "../pasted-input.js";
import type { Report } from "../report.js";
import { readUserFile } from "../terminal-input.js";
import {
  addPublicKeyCommand,
  type CallerKeyOptions,
  type FoundKeys,
  findKeys,
  type KeyKind,
  keyCommand,
  reportChecks,
} from "./caller-keys.js";
import { fetchPublicKey } from "./public-key.js";

interface CheckOptions extends CallerKeyOptions {
  readonly token?: string;
}

const KIND: KeyKind = {
  usage: "SIGN_VERIFY",
  connect: "login.connect(fn)",
  variable: (name) => loginVariableNames(name).signingKey,
};

/** A placeholder for each claim that is not configured, so that the token is for no real cardholder. */
const SAMPLE = "d1-token-broker-check";

const DENIED_FIX =
  "The key's policy keeps administrators from signing. Have your own service mint a token, and check that with --token FILE.";

/** With --key-arn there may be no settings, and then only the signature and the time are checked. */
async function verify({ account, variables }: FoundKeys, key: KeySetting, token: string, name?: string): Promise<void> {
  const names = loginVariableNames(name);
  const refuse = (problem: string) =>
    invalidRequest(
      `The token does not verify: ${problem}.`,
      "Check that the token is new, and that it was minted with this key and these settings.",
    );
  const rules = { algorithms: ["ES256"], issuer: variables[names.issuerId], audience: variables[names.audience] };
  const publicKey = await fetchPublicKey(account, key.keyArn, KIND.usage);
  const { payload } = await jwtVerify(token, publicKey, rules).catch((error: Error) => {
    throw refuse(printable(error.message));
  });
  const agreedScopes = variables[names.scope]?.split(" ");
  if (!agreedScopes) return;
  const scopes = String(payload.scope).split(" ");
  if (!scopes.every((scope) => agreedScopes.includes(scope))) throw refuse("its scope is not the configured one");
}

async function mintSample(
  { account, variables }: FoundKeys,
  signingKey: KeySetting,
  { name, keyArn }: CheckOptions,
): Promise<string> {
  const names = loginVariableNames(name);
  const samples = keyArn && { [names.issuerId]: SAMPLE, [names.audience]: SAMPLE, [names.scope]: SAMPLE };
  const tokens = new D1LoginTokens({
    name,
    env: { ...samples, ...variables },
    signingKey,
    kms: account.kms(signingKey.keyArn),
  });
  const { token } = await tokens.mint({ consumerId: SAMPLE, bindingHash: SAMPLE }).catch((error: D1BrokerError) => {
    throw error.upstreamError === "AccessDeniedException" ? amend(error, { fix: DENIED_FIX }) : error;
  });
  return token;
}

async function check(options: CheckOptions): Promise<Report> {
  const found = await findKeys(KIND, options);
  if (options.token === undefined) {
    return reportChecks(
      found.keys,
      "A token was minted through KMS, and verifies against the public key.",
      async (key) => verify(found, key, await mintSample(found, key, options), options.name),
    );
  }
  // A mail or a terminal may have wrapped the token. An ES256 signature has 86 characters.
  const text = unquoteLines(decodeText(await readUserFile(options.token))).replace(/\s/g, "");
  const token = /eyJ[\w-]*\.[\w-]+\.[\w-]{1,86}/.exec(text)?.[0] ?? "";
  const header = tryParse(() => decodeProtectedHeader(token));
  if (!header) throw invalidRequest("The file holds no JWT.", "Save the token, or the whole result of mint, in it.");
  const keys = found.keys.filter(({ kid }) => kid === header.kid);
  if (!keys.length) throw invalidRequest("The token's kid is none of these keys'.", "Check --function and --kid.");
  const unchecked = found.variables[loginVariableNames(options.name).audience]
    ? ""
    : " Its issuer, audience and scope were not checked.";
  return reportChecks(keys, `The token verifies against the public key.${unchecked}`, (key) =>
    verify(found, key, token, options.name),
  );
}

export function addLoginKeyCommands(loginKey: Command): void {
  addPublicKeyCommand(loginKey, KIND);
  keyCommand(loginKey, KIND, "check", "mint a token with each key, and verify it against the public key")
    .option("--token <file>", 'verify a token that your service minted, and sign nothing; "-" is standard input')
    .action((options: CheckOptions) => run(options, () => check(options)));
}
