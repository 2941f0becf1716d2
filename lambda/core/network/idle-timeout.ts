import { checkWholeNumber } from "../settings/checks.js";

/**
 * How long a connection may be idle and still be reused. It is measured on the wall clock, because timers stand still
 * while Lambda freezes the process, and a server or NAT gateway may drop the connection meanwhile. The default is short
 * enough for any server, and the maximum is under a NAT gateway's 350 s.
 */
export const IDLE_TIMEOUT_MS = { default: 4000, max: 300_000 } as const;

export function checkIdleTimeoutMs(name: string, value: unknown): number {
  return checkWholeNumber(name, value, 1, IDLE_TIMEOUT_MS.max, "milliseconds");
}
