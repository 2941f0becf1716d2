import { createHash } from "node:crypto";
import { type Clock, withTimeout } from "../../core/clock.js";
import type { BrokerSettings, KeySetting } from "../../core/settings.js";
import { derToJose } from "../../core/signing/der-to-jose.js";
import { type Call, signTimeoutMs } from "../shared/call.js";
import type { Signer } from "./kms-signer.js";

const ASSERTION_LIFE_SECONDS = 180;

export interface AssertionParts {
  readonly settings: BrokerSettings;
  readonly signer: Signer;
  readonly clock: Clock;
}

function encode(json: object): string {
  return Buffer.from(JSON.stringify(json)).toString("base64url");
}

/** Builds the JWT of RFC 7523 section 3, and has the signer sign its digest. */
export async function signAssertion(parts: AssertionParts, key: KeySetting, call: Call): Promise<string> {
  const { settings, signer, clock } = parts;
  const header = { alg: "ES256", typ: "JWT", kid: key.kid };
  const exp = Math.floor(clock.now() / 1000) + ASSERTION_LIFE_SECONDS;
  const claims = { iss: settings.issuerId, sub: settings.subject, aud: settings.audience, exp };
  const signingInput = `${encode(header)}.${encode(claims)}`;
  const digest = createHash("sha256").update(signingInput).digest();

  const limit = { timeoutMs: signTimeoutMs(call, clock), stage: "sign", service: "KMS" } as const;
  const der = await withTimeout(clock, limit, (signal) => signer.sign(key.keyArn, digest, signal));
  return `${signingInput}.${derToJose(der).toString("base64url")}`;
}
