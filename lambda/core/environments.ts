/** The origin of each D1 environment, which is also the assertion's `aud`. */
export const D1_ORIGINS = {
  sandbox: "https://api.d1-stg.thalescloud.io",
  production: "https://api.d1.thalescloud.io",
} as const;

/** A D1 environment. Thales also calls the sandbox "staging" and "PreProd". */
export type D1Environment = keyof typeof D1_ORIGINS;

export const TOKEN_PATH = "/authz/v1/oauth2/token";

/** RFC 7523 section 2.1. */
export const JWT_BEARER_GRANT = "urn:ietf:params:oauth:grant-type:jwt-bearer";

/** What D1 accepts in `x-correlation-id`. */
export const CORRELATION_ID_PATTERN = /^[A-Za-z0-9_-]{1,64}$/;

/** What D1 accepts in `x-user-id`. */
export const USER_ID_PATTERN = /^[A-Za-z0-9_-]{1,15}$/;
