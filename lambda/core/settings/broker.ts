import { D1_ORIGINS, type D1Environment } from "../environments.js";
import { RENEW_BEFORE_SECONDS } from "../freshness.js";
import {
  checkEnvironment,
  checkIssuerId,
  checkLabel,
  checkOrigin,
  checkSecretId,
  checkTableName,
  checkWholeNumber,
  refuse,
} from "./checks.js";
import { type KeySetting, parseKeys } from "./keys.js";
import type { Variables } from "./variables.js";

export type RequestEncoding = "form" | "json";

/** The function's settings after validation. */
export interface BrokerSettings {
  readonly issuerId: string;
  readonly subject: string;
  readonly environment: D1Environment;
  readonly audience: string;
  readonly origin: string;
  readonly signingKeys: readonly KeySetting[];
  readonly secretId: string;
  readonly requestEncoding: RequestEncoding;
  readonly renewBeforeMs: number;
  readonly tokenTable?: string;
}

export function checkRequestEncoding(name: string, value: unknown): RequestEncoding {
  return value === "form" || value === "json" ? value : refuse(name, value, '"form" or "json"');
}

export function checkRenewBeforeSeconds(name: string, value: string | number): number {
  return checkWholeNumber(name, value, RENEW_BEFORE_SECONDS.min, RENEW_BEFORE_SECONDS.max, "seconds");
}

/** Reads the function's settings. An empty variable counts as unset, as Terraform and SAM produce those. */
export function parseBrokerSettings(variables: Variables): BrokerSettings {
  const issuerId = checkIssuerId("D1_ISSUER_ID", variables.D1_ISSUER_ID);
  const environment = checkEnvironment("D1_ENVIRONMENT", variables.D1_ENVIRONMENT);
  const renewBefore = variables.D1_RENEW_BEFORE_SECONDS || RENEW_BEFORE_SECONDS.default;
  return {
    issuerId,
    environment,
    subject: checkLabel("D1_SUBJECT", variables.D1_SUBJECT || issuerId),
    audience: D1_ORIGINS[environment],
    origin: checkOrigin("D1_BASE_URL", variables.D1_BASE_URL || D1_ORIGINS[environment]),
    signingKeys: parseKeys("D1_SIGNING_KEYS", variables.D1_SIGNING_KEYS),
    secretId: checkSecretId("D1_MTLS_SECRET_ID", variables.D1_MTLS_SECRET_ID),
    requestEncoding: checkRequestEncoding("D1_REQUEST_ENCODING", variables.D1_REQUEST_ENCODING || "form"),
    renewBeforeMs: checkRenewBeforeSeconds("D1_RENEW_BEFORE_SECONDS", renewBefore) * 1000,
    tokenTable: variables.D1_TOKEN_TABLE ? checkTableName("D1_TOKEN_TABLE", variables.D1_TOKEN_TABLE) : undefined,
  };
}
