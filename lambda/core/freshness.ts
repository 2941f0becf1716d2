/** The times that decide whether a token may be used. */
export interface TokenLife {
  readonly expiresAtMs: number;
  /** Its whole life, counted from when its request was sent. */
  readonly lifetimeMs: number;
}

export const STANDARD_LIFETIME_MS = 900_000;

/** The life a caller gets unless it states its own minimum. */
export const CALLER_MARGIN_MS = 60_000;

/** The schedule renews a token with less life than this. Half-life leaves three firings before the token ends. */
export const RENEW_BEFORE_SECONDS = { default: 450, min: 300, max: 780 } as const;

/** When renewal fails, a token with this much life is still served. */
export const GRACE_MARGIN_MS = 10_000;

/** While a client has a usable token or certificate, it looks for a better one no more often than this. */
export const RECHECK_INTERVAL_MS = 5000;

function hasLife(token: TokenLife, nowMs: number, neededMs: number): boolean {
  const leftMs = token.expiresAtMs - nowMs;
  return leftMs > 0 && leftMs >= neededMs;
}

function scaled(marginMs: number, token: TokenLife): number {
  return marginMs * Math.min(1, token.lifetimeMs / STANDARD_LIFETIME_MS);
}

/** Whether a caller gets this token with no renewal. A stated minimum is never scaled down. */
export function isFresh(token: TokenLife, nowMs: number, minValidityMs?: number): boolean {
  return hasLife(token, nowMs, minValidityMs ?? scaled(CALLER_MARGIN_MS, token));
}

/** Whether a caller gets this token when no better one can be had. */
export function isUsable(token: TokenLife, nowMs: number, minValidityMs?: number): boolean {
  return hasLife(token, nowMs, Math.max(minValidityMs ?? 0, scaled(GRACE_MARGIN_MS, token)));
}

/** Whether the schedule should replace this token. */
export function isDueForRefresh(token: TokenLife, nowMs: number, renewBeforeMs: number): boolean {
  return !hasLife(token, nowMs, scaled(renewBeforeMs, token));
}
