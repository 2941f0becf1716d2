// The settings of login tokens, which the construct writes and `D1LoginTokens` reads.
import { checkWholeNumber, matching } from "./checks.js";
import { variableSuffix } from "./variables.js";

export const LOGIN_LIFE_SECONDS = { default: 180, max: 900 } as const;

export const checkAudience = matching(/^[\x21-\x7e]{1,512}$/, "the audience that Thales gave you, with no spaces");

/** RFC 6749 section 3.3: visible ASCII, without quotation marks and backslashes. */
const SCOPE_TOKEN = String.raw`[\x21\x23-\x5b\x5d-\x7e]+`;
const MAX_SCOPE_LENGTH = 1024;

export const checkScope = matching(
  new RegExp(`^(?=.{1,${MAX_SCOPE_LENGTH}}$)${SCOPE_TOKEN}(?: ${SCOPE_TOKEN})*$`),
  "the scopes that you agreed with Thales, with one space between them",
);

export function checkLifeSeconds(name: string, value: unknown): number {
  return checkWholeNumber(name, value, 1, LOGIN_LIFE_SECONDS.max, "seconds");
}

/** The names of `D1LoginTokens`'s variables. */
export function loginVariableNames(connectionName?: string) {
  const suffix = variableSuffix(connectionName);
  return {
    issuerId: `D1_LOGIN_ISSUER_ID${suffix}`,
    audience: `D1_LOGIN_AUDIENCE${suffix}`,
    scope: `D1_LOGIN_SCOPE${suffix}`,
    signingKey: `D1_LOGIN_KEYS${suffix}`,
    lifeSeconds: `D1_LOGIN_LIFE_SECONDS${suffix}`,
    requireBinding: `D1_LOGIN_REQUIRE_BINDING${suffix}`,
    metrics: `D1_LOGIN_METRICS${suffix}`,
  };
}
