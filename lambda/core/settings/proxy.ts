// What the proxy and its construct must agree on.

export const DEFAULT_PROXY_PORT = 8471;

/** No call takes longer, so a container that is given this long to stop cuts none off. */
export const MAX_PROXY_CALL_MS = 60_000;

/** For a call that states no deadline, as in `D1Client`. */
export const DEFAULT_PROXY_CALL_MS = 42_000;
