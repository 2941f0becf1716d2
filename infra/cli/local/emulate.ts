import { once } from "node:events";
import { checkIssuerId } from "../../../lambda/core/settings.js";
import { startEmulator } from "../../emulator/index.js";
import { type OutputOptions, printReport } from "../report.js";

export interface EmulateOptions extends OutputOptions {
  readonly issuerId?: string;
  readonly fresh?: boolean;
  readonly sharedCache?: boolean;
  readonly cardData?: boolean;
  readonly loginTokens?: boolean;
  readonly proxy?: boolean;
  readonly shell?: keyof typeof ASSIGNMENTS;
}

const ASSIGNMENTS = {
  sh: (name: string, value: string) => `export ${name}='${value.replaceAll("'", "'\\''")}'`,
  powershell: (name: string, value: string) => `$env:${name} = '${value.replaceAll("'", "''")}'`,
};

/** The `emulate` command. It prints a caller's settings and runs until it is interrupted. */
export async function emulate(options: EmulateOptions): Promise<void> {
  const { issuerId, fresh, sharedCache, cardData, loginTokens, proxy, shell = "sh" } = options;
  const emulator = await startEmulator({
    issuerId: issuerId === undefined ? undefined : checkIssuerId("--issuer-id", issuerId),
    onboarded: !fresh,
    sharedCache,
    cardData,
    loginTokens,
    proxy,
  });
  try {
    const stopped = Promise.race([once(process, "SIGINT"), once(process, "SIGTERM")]);
    const lines = Object.entries(emulator.env).map(([name, value]) => ASSIGNMENTS[shell](name, value));
    printReport(
      { json: emulator.env, lines, notes: ["AWS and D1 are emulated on 127.0.0.1. Ctrl-C stops them."] },
      options,
    );
    await stopped;
  } finally {
    await emulator.close();
  }
}
