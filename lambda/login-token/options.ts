import type { KMSClient } from "@aws-sdk/client-kms";
import { checkFlag, checkIssuerId, checkTimeout } from "../core/settings/checks.js";
import { type KeySetting, parseKeys } from "../core/settings/keys.js";
import {
  checkAudience,
  checkLifeSeconds,
  checkScope,
  LOGIN_LIFE_SECONDS,
  loginVariableNames,
} from "../core/settings/login.js";
import { metricsService, settingsReader, type Variables } from "../core/settings/variables.js";
import { isRecord } from "../core/untrusted-input.js";

/** Options of `D1LoginTokens`. After `login.connect(fn)` none is needed. */
export interface D1LoginTokensOptions {
  /** The name given to `connect`, for a function with several sets of keys. It selects variables with that suffix. */
  readonly name?: string | undefined;
  /** @default the variable D1_LOGIN_ISSUER_ID */
  readonly issuerId?: string | undefined;
  /** @default the variable D1_LOGIN_AUDIENCE */
  readonly audience?: string | undefined;
  /**
   * The scopes agreed with Thales, with spaces between them.
   * @default the variable D1_LOGIN_SCOPE
   */
  readonly scope?: string | undefined;
  /** @default the first key in the variable D1_LOGIN_KEYS */
  readonly signingKey?: { readonly kid: string; readonly keyArn: string } | undefined;
  /**
   * How long a token lasts, up to 900.
   * @default the variable D1_LOGIN_LIFE_SECONDS, or 180
   */
  readonly lifeSeconds?: number | undefined;
  /**
   * Refuses a call with no `bindingHash`.
   * @default the variable D1_LOGIN_REQUIRE_BINDING, or false
   */
  readonly requireBinding?: boolean | undefined;
  /**
   * How long `mint` waits for KMS, over all its attempts.
   * @default 5000
   */
  readonly timeoutMs?: number | undefined;
  /** @default the key's region, with the credentials that the SDK would find */
  readonly kms?: Pick<KMSClient, "send"> | undefined;
  /**
   * The time in epoch milliseconds, for tests that move it.
   * @default Date.now
   */
  readonly now?: (() => number) | undefined;
  /**
   * Where the variables are read from.
   * @default process.env
   */
  readonly env?: Variables | undefined;
}

export type LoginSettings = ReturnType<typeof loginSettings>;

function firstKey(name: string, value: unknown): KeySetting {
  return parseKeys(name, isRecord(value) ? [value] : value)[0] as KeySetting;
}

export function loginSettings(options: D1LoginTokensOptions) {
  const names = loginVariableNames(options.name);
  const { read, variables } = settingsReader(options, names, "login.connect(fn)");
  return {
    issuerId: read("issuerId", checkIssuerId),
    audience: read("audience", checkAudience),
    scope: read("scope", checkScope),
    signingKey: read("signingKey", firstKey),
    lifeSeconds: read<number>("lifeSeconds", checkLifeSeconds, LOGIN_LIFE_SECONDS.default),
    requireBinding: read("requireBinding", checkFlag, false),
    timeoutMs: checkTimeout("timeoutMs", options.timeoutMs ?? 5000),
    metricsService: metricsService(variables, names.metrics),
  };
}
