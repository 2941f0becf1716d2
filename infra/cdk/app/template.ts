// npm run template -- [--out] DIR [-c name=value ...]
import { mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { D1BrokerError } from "../../../lambda/core/errors.js";
import { invalidSetting } from "../../../lambda/core/settings/checks.js";
import { errorName, printable, tryParse } from "../../../lambda/core/untrusted-input.js";
import { readContextFiles } from "./context-files.js";
import { MAX_INLINE_BYTES, plainTemplate } from "./plain-template.js";

const USAGE = "Run `npm run template DIR`, with one folder to write to. The settings come from cdk.json.";

const OWN_ZIP_NAME = /^d1-(?:token-broker|proxy-function)-[0-9a-f]{16}\.zip$/;

/** PowerShell drops the `--`. npm then takes the options for its own, and leaves them in these variables. */
const { npm_config_out: outForNpm, npm_config_call: flagForNpm, npm_config_context: contextForNpm } = process.env;

function readArguments(): { out: string; flags: Record<string, string> } {
  const npmTookFlag = /^\w+=/.test(flagForNpm ?? "") || contextForNpm;
  if (npmTookFlag) {
    throw invalidSetting(
      "npm took -c for its own option, because the -- before it is missing. PowerShell drops it.",
      "Put the setting in cdk.json, or run `npm.cmd run template -- DIR -c name=value`.",
    );
  }
  const options = { out: { type: "string" }, context: { type: "string", short: "c", multiple: true } } as const;
  const { values, positionals = [] } = tryParse(() => parseArgs({ options, allowPositionals: true })) ?? {};
  // npm gives an option that has no value as "true".
  const folderForNpm = outForNpm === "true" ? undefined : outForNpm;
  const [out, ...extra] = [values?.out, ...positionals, folderForNpm].filter(Boolean);
  const pairs = (values?.context ?? []).map((flag) => /^([^=]+)=(.*)$/s.exec(flag)?.slice(1));
  if (!out || extra.length || pairs.includes(undefined)) throw invalidSetting("The command line is wrong.", USAGE);
  // npm runs a script in the package's folder, wherever it was started.
  return { out: resolve(process.env.INIT_CWD ?? ".", out), flags: Object.fromEntries(pairs as string[][]) };
}

/** Writes the zips, then the template, then deletes old zips. If it stops halfway, the template still has its code. */
function save(out: string, { json, zips }: ReturnType<typeof plainTemplate>): void {
  const replace = (name: string, content: string | Uint8Array) => {
    writeFileSync(join(out, `${name}.part`), content);
    renameSync(join(out, `${name}.part`), join(out, name));
  };
  try {
    mkdirSync(out, { recursive: true });
    for (const [name, zip] of zips) replace(name, zip);
    replace("template.json", json);
    const stale = readdirSync(out).filter((name) => OWN_ZIP_NAME.test(name) && !zips.has(name));
    for (const name of stale) rmSync(join(out, name));
  } catch (error) {
    throw invalidSetting(
      `${printable(out)} cannot be written (${errorName(error)}).`,
      "Name a folder that you may write to.",
    );
  }
}

const scratch = mkdtempSync(join(tmpdir(), "d1-template-"));
try {
  const { out, flags } = readArguments();
  const built = plainTemplate(readContextFiles(), flags, scratch);
  save(out, built);
  for (const warning of built.warnings) console.error(`Warning: ${warning}`);
  if (Buffer.byteLength(built.json) > MAX_INLINE_BYTES) {
    console.error(`Warning: the template is over ${MAX_INLINE_BYTES} bytes, so CloudFormation takes it only from S3.`);
  }
  for (const name of ["template.json", ...built.zips.keys()]) console.log(join(out, name));
} catch (error) {
  if (!(error instanceof D1BrokerError)) throw error;
  console.error(error.message);
  process.exitCode = 1;
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
