import { once } from "node:events";
import { checkIssuerId } from "../../lambda/core/settings.js";
import { startEmulator } from "../emulator/index.js";
import { printReport } from "./report.js";

export interface EmulateOptions {
  readonly issuerId?: string;
  readonly json?: boolean;
}

/** The `emulate` command. It prints a caller's settings and runs until it is interrupted. */
export async function emulate({ issuerId, json = false }: EmulateOptions): Promise<void> {
  const emulator = await startEmulator({
    issuerId: issuerId === undefined ? undefined : checkIssuerId("--issuer-id", issuerId),
  });
  const stopped = Promise.race([once(process, "SIGINT"), once(process, "SIGTERM")]);
  const variables = { ...emulator.env, D1_ISSUER_ID: emulator.issuerId };
  const lines = Object.entries(variables).map(([name, value]) => `export ${name}='${value.replaceAll("'", "'\\''")}'`);
  printReport(
    {
      json: variables,
      lines,
      notes: ["KMS, Secrets Manager, Lambda and D1 are emulated on 127.0.0.1. Ctrl-C stops them."],
    },
    json,
  );
  await stopped;
  await emulator.close();
}
