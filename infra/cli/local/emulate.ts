import { once } from "node:events";
import { checkIssuerId, checkWholeNumber, MAX_PORT } from "../../../lambda/core/settings/checks.js";
import { startEmulator } from "../../emulator/index.js";
import { type OutputOptions, printReport } from "../report.js";

export interface EmulateOptions extends OutputOptions {
  readonly issuerId?: string;
  readonly fresh?: boolean;
  readonly d1Only?: boolean;
  readonly sharedCache?: boolean;
  readonly cardData?: boolean;
  readonly loginTokens?: boolean;
  readonly proxy?: boolean;
  readonly proxyPort?: string;
  readonly proxyToken?: string;
  readonly proxyFunction?: boolean;
  readonly allow?: readonly string[];
  readonly port?: string;
  readonly shell?: keyof typeof ASSIGNMENTS;
}

const ASSIGNMENTS = {
  sh: (name: string, value: string) => `export ${name}='${value.replaceAll("'", "'\\''")}'`,
  powershell: (name: string, value: string) => `$env:${name} = '${value.replaceAll("'", "''")}'`,
};

const NOTES = {
  all: ["AWS and D1 are emulated on 127.0.0.1. Ctrl-C stops them."],
  d1Only: [
    "D1 is emulated on 127.0.0.1. Ctrl-C stops it.",
    "Deploy your broker with D1_BASE_URL as its baseUrl, and give `cert import` D1_EMULATOR_CA_FILE as --server-ca.",
  ],
};

function parsePort(flag: string, value: string | undefined): number | undefined {
  return value === undefined ? undefined : checkWholeNumber(flag, value, 0, MAX_PORT);
}

/** The `emulate` command. It prints a caller's settings and runs until it is interrupted. */
export async function emulate(options: EmulateOptions): Promise<void> {
  const { issuerId, fresh, d1Only, sharedCache, cardData, loginTokens, proxy, shell = "sh" } = options;
  const emulator = await startEmulator({
    issuerId: issuerId === undefined ? undefined : checkIssuerId("--issuer-id", issuerId),
    onboarded: !fresh,
    sharedCache,
    cardData,
    loginTokens,
    proxy,
    proxyPort: parsePort("--proxy-port", options.proxyPort),
    proxyToken: options.proxyToken,
    proxyFunction: options.proxyFunction,
    allow: options.allow,
    port: parsePort("--port", options.port),
  });
  try {
    const stopped = Promise.race([once(process, "SIGINT"), once(process, "SIGTERM")]);
    const variables = d1Only ? emulator.d1Env : emulator.env;
    const lines = Object.entries(variables).map(([name, value]) => ASSIGNMENTS[shell](name, value));
    printReport({ json: variables, lines, notes: d1Only ? NOTES.d1Only : NOTES.all }, options);
    await stopped;
  } finally {
    await emulator.close();
  }
}
