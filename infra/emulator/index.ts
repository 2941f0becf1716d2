import type { Emulator, EmulatorOptions } from "./emulator.js";
import { checkTestEnvironment, startFailure } from "./test-environment.js";

export type { KeyUse } from "./d1/key-registry.js";
export type { LoginClaims } from "./d1/login.js";
export type { ReceivedRequest } from "./d1/received-request.js";
export type {
  Emulator,
  EmulatorCipherOptions,
  EmulatorClientOptions,
  EmulatorCounts,
  EmulatorLoginOptions,
  EmulatorOptions,
} from "./emulator.js";
export type { Fault, FaultTarget } from "./shared/faults.js";

/**
 * Starts KMS, Secrets Manager, Lambda with the built broker, and D1 on loopback. Call `close()` when done.
 *
 * @example
 * ```ts
 * import { D1Client, d1Path } from "d1-token-broker/client";
 * import { startEmulator } from "d1-token-broker/emulator";
 *
 * export async function getEmulatedCard(cardId: string): Promise<unknown> {
 *   const emulator = await startEmulator();
 *   const d1 = new D1Client(emulator.clientOptions);
 *   try {
 *     const response = await d1.fetch(d1Path`/banking/v1/issuers/${emulator.issuerId}/cards/${cardId}`);
 *     return await response.json();
 *   } finally {
 *     d1.close();
 *     await emulator.close();
 *   }
 * }
 * ```
 */
export async function startEmulator(options: EmulatorOptions = {}): Promise<Emulator> {
  checkTestEnvironment(options);
  try {
    // Loaded here, because in a simulated browser even that can fail.
    const { controlsOf } = await import("./controls.js");
    const { startServices } = await import("./services.js");
    return controlsOf(await startServices(options));
  } catch (thrown) {
    throw startFailure(thrown);
  }
}
