// What `card-key` and `login-key` have in common: their keys belong to a caller, and not to the broker.
import { type Command, Option } from "commander";
import { asBrokerError } from "../../../lambda/core/errors.js";
import { invalidRequest } from "../../../lambda/core/protocol.js";
import { checkKeyArn, checkLabel, matching } from "../../../lambda/core/settings/checks.js";
import { type KeySetting, parseKeys } from "../../../lambda/core/settings/keys.js";
import type { Variables } from "../../../lambda/core/settings/variables.js";
import { awsCommand, outOption, run } from "../commands.js";
import { type Account, type AccountOptions, openAccount, readVariables } from "../deployment.js";
import type { OutputOptions, Report } from "../report.js";
import { chooseKeys, type PublicKeyOptions, reportKeys, type Usage } from "./public-key.js";

export interface CallerKeyOptions extends AccountOptions, PublicKeyOptions, OutputOptions {
  readonly function?: string;
  readonly name?: string;
  readonly keyArn?: string;
}

export interface KeyKind {
  readonly usage: Usage;
  /** The call in CDK that gives a function these keys. */
  readonly connect: string;
  readonly variable: (connectionName?: string) => string;
}

export interface FoundKeys {
  readonly account: Account;
  readonly keys: readonly KeySetting[];
  /** The function's variables, or else this shell's. */
  readonly variables: Variables;
}

/** The keys of a connected function, one that is named outright, or those in this shell's variable. */
export async function findKeys(kind: KeyKind, options: CallerKeyOptions): Promise<FoundKeys> {
  if (options.keyArn !== undefined) {
    const keyArn = checkKeyArn("--key-arn", options.keyArn.trim());
    const kid = checkLabel("--kid", options.kid ?? keyArn.split("/").at(-1));
    return { account: await openAccount(options, keyArn), keys: [{ kid, keyArn }], variables: process.env };
  }
  const whose = `your own function, the one that was given ${kind.connect} in CDK`;
  const checkName = matching(/^[\w.:$-]{1,256}$/, `the name or ARN of ${whose}`);
  const functionName = options.function === undefined ? undefined : checkName("--function", options.function.trim());
  const account = functionName === undefined ? undefined : await openAccount(options, functionName);
  const variables = account && functionName ? await readVariables({ ...account, functionName }) : process.env;
  const variable = kind.variable(options.name);
  if (!variables[variable]) {
    const reason =
      variables.D1_SIGNING_KEYS && functionName
        ? `${functionName} is the broker, which never has these keys.`
        : `${functionName ?? "This shell"} has no ${variable}.`;
    throw invalidRequest(reason, `Give --function ${whose}. Or give --key-arn, from the stack's outputs.`);
  }
  const keys = chooseKeys(parseKeys(variable, variables[variable]), options.kid);
  return { account: account ?? (await openAccount(options, keys[0]?.keyArn ?? "")), keys, variables };
}

/** Checks each key. `passed` says what a check that does not throw has shown. */
export async function reportChecks(
  keys: readonly KeySetting[],
  passed: string,
  check: (key: KeySetting) => Promise<void>,
): Promise<Report> {
  const failureOf = (key: KeySetting) =>
    check(key).then(
      () => undefined,
      (error: unknown) => asBrokerError(error, "request"),
    );
  const checks = await Promise.all(keys.map(async (key) => ({ ...key, error: await failureOf(key) })));
  const ok = checks.every(({ error }) => !error);
  const lines = checks.flatMap(({ kid, error }) =>
    error
      ? [`FAILED   [${kid}] ${error.reason} (${error.code})`, `         Fix: ${error.fix}`]
      : [`ok       [${kid}] ${passed}`],
  );
  return {
    json: { ok, checks },
    lines,
    notes: ["This used your own credentials, and not the caller's role."],
    failed: !ok,
  };
}

export function keyCommand(parent: Command, kind: KeyKind, name: string, description: string): Command {
  return awsCommand(parent, name, description, `${parent.name()} ${name} --function my-function`)
    .option(
      "--function <name>",
      `your function that was given ${kind.connect} (default: use this shell's ${kind.variable()})`,
    )
    .option("--name <name>", "the name given to connect")
    .addOption(new Option("--key-arn <arn>", "one key, in place of a function's").conflicts(["function", "name"]))
    .option("--kid <kid>", "only this key; with --key-arn, its kid (default: the key's id)");
}

export function addPublicKeyCommand(parent: Command, kind: KeyKind): void {
  keyCommand(parent, kind, "public-key", "print each key's kid and public key, for Thales")
    .option("--jwks", "print a JSON Web Key Set instead of PEM")
    .addOption(outOption())
    .action((options: CallerKeyOptions) =>
      run(options, async () => {
        const { account, keys } = await findKeys(kind, options);
        return reportKeys(account, keys, kind.usage, options.jwks);
      }),
    );
}
