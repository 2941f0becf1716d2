import { isAwsViaProxy, withHttpsProxy } from "../network/proxy-agent.js";

/** The region in an ARN, or `undefined` for a plain name. */
export function regionOf(resource: string): string | undefined {
  return /^arn:[^:]+:[^:]+:([^:]+):/.exec(resource)?.[1];
}

/**
 * The options of an SDK client for a resource. Each call gets a connection of its own, since one kept through a Lambda
 * freeze may be dead, and one attempt, so that retries happen in one layer only.
 */
export function sdkOptions(resource = "") {
  const single = { keepAlive: false };
  const httpsAgent = isAwsViaProxy()
    ? withHttpsProxy(new (process.getBuiltinModule("node:https").Agent)(single))
    : single;
  // The SDK itself does not take a region from an ARN.
  const region = regionOf(resource);
  return { requestHandler: { httpAgent: single, httpsAgent }, maxAttempts: 1, ...(region && { region }) };
}

/** The members of KMS's Sign for ES256. The default MessageType, RAW, would hash the digest again. */
export const SIGN_DIGEST = { MessageType: "DIGEST", SigningAlgorithm: "ECDSA_SHA_256" } as const;

/** KMS and Secrets Manager answer in milliseconds. After this long, a request is hedged or gives way to a fallback. */
export const SLOW_REQUEST_MS = 1000;
