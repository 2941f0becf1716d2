import { withTimeout } from "../../core/async/timeout.js";
import type { KeySetting } from "../../core/settings/keys.js";
import { signJwt } from "../../core/signing/jwt.js";
import { type Call, signTimeoutMs } from "../shared/call.js";
import type { BrokerParts } from "./parts.js";

const ASSERTION_LIFE_SECONDS = 180;

/** Builds the JWT of RFC 7523 section 3, and has the signer sign its digest. */
export function signAssertion(parts: BrokerParts, key: KeySetting, call: Call): Promise<string> {
  const { settings, signer, clock } = parts;
  const exp = Math.floor(clock.now() / 1000) + ASSERTION_LIFE_SECONDS;
  const claims = { iss: settings.issuerId, sub: settings.subject, aud: settings.audience, exp };
  const limit = { timeoutMs: signTimeoutMs(call, clock), stage: "sign", service: "KMS" } as const;
  return signJwt(key.kid, claims, (digest) =>
    withTimeout(clock, limit, (signal) => signer.sign(key.keyArn, digest, signal)),
  );
}
