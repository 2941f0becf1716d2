import { type KeyObject, randomBytes } from "node:crypto";
import { type JWTHeaderParameters, type JWTPayload, jwtVerify } from "jose";
import { JWT_BEARER_GRANT } from "../../../lambda/core/environments.js";
import { type Incoming, json, type Outgoing } from "../shared/loopback.js";

const MAX_EXP_AHEAD_SECONDS = 900;
const TOKEN_BYTES = 48;

export interface D1Tenant {
  readonly issuerId: string;
  readonly audience: string;
  /** Behaves like the eCom product, which takes no forms. */
  readonly jsonOnly: boolean;
  readonly tokenLifeSeconds: number;
  readonly now: () => number;
}

/** An assertion that was accepted, without its signature. */
export interface AcceptedAssertion {
  readonly header: JWTHeaderParameters;
  readonly claims: JWTPayload;
  readonly correlationId: string;
}

/** D1's token endpoint, and the tokens it has issued. */
export class D1Authorization {
  /** The public keys that Thales was given, by `kid`. */
  readonly publicKeys = new Map<string, KeyObject>();
  /** When each token expires, in epoch milliseconds. */
  readonly tokens = new Map<string, number>();
  lastAssertion?: AcceptedAssertion;
  readonly #tenant: D1Tenant;

  constructor(tenant: D1Tenant) {
    this.#tenant = tenant;
  }

  accepts(authorization: string | undefined): boolean {
    const token = /^Bearer (.+)$/.exec(authorization ?? "")?.[1] ?? "";
    return (this.tokens.get(token) ?? 0) > this.#tenant.now();
  }

  /** 400 is the only error that Thales lists, so every refusal here is one. */
  async exchange(request: Incoming): Promise<Outgoing> {
    const { now, tokenLifeSeconds } = this.#tenant;
    try {
      this.lastAssertion = await this.#verify(request);
    } catch (error) {
      return json(400, { error: "invalid_grant", error_description: error instanceof Error ? error.message : "" });
    }
    const token = randomBytes(TOKEN_BYTES).toString("base64url");
    this.tokens.set(token, now() + tokenLifeSeconds * 1000);
    return json(200, { access_token: token, token_type: "Bearer", expires_in: tokenLifeSeconds, scope: "d1" });
  }

  #readFields({ message, body }: Incoming): Record<string, unknown> {
    const type = message.headers["content-type"]?.split(";")[0];
    if (type === "application/x-www-form-urlencoded" && !this.#tenant.jsonOnly) {
      return Object.fromEntries(new URLSearchParams(body.toString()));
    }
    if (type !== "application/json") throw new Error("unsupported content type");
    return Object(JSON.parse(body.toString()));
  }

  async #verify(request: Incoming): Promise<AcceptedAssertion> {
    const { issuerId, audience, now } = this.#tenant;
    const correlationId = request.message.headers["x-correlation-id"];
    if (request.message.method !== "POST") throw new Error("the method must be POST");
    if (typeof correlationId !== "string") throw new Error("x-correlation-id is missing");
    const { grant_type: grantType, assertion } = this.#readFields(request);
    if (grantType !== JWT_BEARER_GRANT) throw new Error("unsupported grant_type");
    if (typeof assertion !== "string") throw new Error("assertion is missing");

    const findKey = ({ kid }: JWTHeaderParameters) => {
      const key = this.publicKeys.get(kid ?? "");
      if (!key) throw new Error("unknown kid");
      return key;
    };
    const rules = {
      algorithms: ["ES256"],
      issuer: issuerId,
      requiredClaims: ["sub", "exp"],
      currentDate: new Date(now()),
    };
    const { protectedHeader: header, payload: claims } = await jwtVerify(assertion, findKey, rules);
    const { exp = 0, aud, sub } = claims;
    if (!Number.isInteger(exp)) throw new Error("exp must be whole seconds");
    if (exp > now() / 1000 + MAX_EXP_AHEAD_SECONDS) throw new Error("exp is more than 15 minutes ahead");
    if (aud !== undefined && aud !== audience) throw new Error("wrong aud");
    if (typeof sub !== "string" || !sub) throw new Error("sub must be text");
    return { header, claims, correlationId };
  }
}
