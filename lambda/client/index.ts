export type { D1Environment } from "../core/environments.js";
export { D1BrokerError, type D1ErrorCode, type D1ErrorStage } from "../core/errors.js";
export type { D1Token } from "../core/protocol.js";
export type { D1RequestInit } from "./call/api-request.js";
export { d1Path } from "./call/api-url.js";
export type { D1CallReport } from "./call/call-report.js";
export { D1Client, type GetTokenOptions, type WarmUpOptions } from "./d1-client.js";
export type { D1ClientOptions } from "./options.js";
