import type { KeyObject } from "node:crypto";
import { type JWTHeaderParameters, jwtVerify } from "jose";

/** The claims of a login token that the emulator has accepted. */
export interface LoginClaims {
  readonly iss: string;
  readonly sub: string;
  readonly aud: string;
  readonly scope: string;
  readonly jti: string;
  readonly iat: number;
  readonly exp: number;
  readonly cbp?: string;
}

/** What Thales was told, and agreed, at onboarding. */
export interface LoginTerms {
  readonly issuerId: string;
  readonly audience: string;
  readonly scope: string;
  readonly publicKeys: ReadonlyMap<string, KeyObject>;
}

/** Checks a login token by Thales's published rules. It uses jose alone, and none of the package's own signing. */
export async function verifyLogin(token: string, terms: LoginTerms, nowMs: number): Promise<LoginClaims> {
  const findKey = ({ kid = "" }: JWTHeaderParameters) => {
    const key = terms.publicKeys.get(kid);
    if (!key) throw new Error("unknown kid");
    return key;
  };
  const { payload } = await jwtVerify<LoginClaims>(token, findKey, {
    algorithms: ["ES256"],
    issuer: terms.issuerId,
    audience: terms.audience,
    requiredClaims: ["sub", "scope", "jti", "iat", "exp"],
    currentDate: new Date(nowMs),
  }).catch((error: Error) => {
    // jose's own error carries the claims.
    throw new Error(`The login token is refused: ${error.message}.`);
  });
  if (!/^[\w-]{1,64}$/.test(payload.sub)) throw new Error("The login token is refused: sub is not one consumerId.");
  const agreedScopes = terms.scope.split(" ");
  const scopes = String(payload.scope).split(" ");
  if (!scopes.every((scope) => agreedScopes.includes(scope))) {
    throw new Error("The login token is refused: its scope was not agreed.");
  }
  return payload;
}
