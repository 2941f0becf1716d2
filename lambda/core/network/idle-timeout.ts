/**
 * How long a connection may be idle and still be reused. It is measured on the wall clock, because timers stand still
 * while Lambda freezes the process, and a server or NAT gateway may drop the connection meanwhile. The default is short
 * enough for any server, and the maximum is under a NAT gateway's 350 s.
 */
export const IDLE_TIMEOUT_MS = { default: 4000, max: 300_000 } as const;
