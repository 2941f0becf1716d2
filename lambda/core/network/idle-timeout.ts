/**
 * How long a connection to D1 or AWS may be idle and still be reused. It is measured on the wall clock, because timers
 * stand still while Lambda freezes the process, and a server or NAT gateway may drop the connection meanwhile.
 */
export const MAX_IDLE_MS = 4000;
