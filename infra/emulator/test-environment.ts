// jsdom and happy-dom replace or hide globals that the AWS SDK and the libraries for cryptography rely on.
import { invalidSetting } from "../../lambda/core/settings/checks.js";
import { errorName, isRecord } from "../../lambda/core/untrusted-input.js";
import type { EmulatorOptions } from "./emulator.js";

const FIX =
  "Run this file in the test environment node: start it with /** @vitest-environment node */ or /** @jest-environment node */.";

const isSimulatedBrowser = () => "document" in globalThis;

/** With these options, the emulator would start and then fail with errors that seem to come from KMS or D1. */
export function checkTestEnvironment({ cardData, loginTokens }: EmulatorOptions): void {
  const needsBinaryData = cardData || loginTokens;
  const hasOtherUint8Array = isSimulatedBrowser() && !(Buffer.alloc(0) instanceof Uint8Array);
  if (needsBinaryData && hasOtherUint8Array) {
    throw invalidSetting("The emulator cannot run in this simulated browser, where a Buffer is no Uint8Array.", FIX);
  }
}

/** The error for a start that failed. In a simulated browser, that is the likely cause of any unexpected one. */
export function startFailure(thrown: unknown): unknown {
  const isWrongOption = isRecord(thrown) && thrown.code === "INVALID_SETTINGS";
  if (isWrongOption || !isSimulatedBrowser()) return thrown;
  const error = invalidSetting(`The emulator did not start in this simulated browser (${errorName(thrown)}).`, FIX);
  return Object.assign(error, { cause: thrown });
}
