export { D1BrokerError, type D1ErrorCode, type D1ErrorStage } from "../core/errors.js";
export { D1LoginTokens, type LoginToken, type MintOptions } from "./d1-login-tokens.js";
export type { LoginRequest } from "./login-claims.js";
export type { D1LoginTokensOptions } from "./options.js";
