import { controlsOf } from "./controls.js";
import type { Emulator, EmulatorOptions } from "./emulator.js";
import { startServices } from "./services.js";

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

/** Starts KMS, Secrets Manager, Lambda with the built broker, and D1 on loopback. Call `close()` when done. */
export async function startEmulator(options: EmulatorOptions = {}): Promise<Emulator> {
  return controlsOf(await startServices(options));
}
