import type { Clock } from "../../core/async/clock.js";
import type { Identity } from "../../core/identity/identity.js";
import type { D1Token } from "../../core/protocol.js";
import type { RejectionEvidence } from "./certificate-decision.js";
import type { Credentials, IdentityHolder } from "./identity-holder.js";
import { type WaitLimits, waitOptionally } from "./optional-wait.js";
import type { TokenHolder } from "./token-holder.js";

export interface CredentialParts {
  readonly tokens: TokenHolder;
  readonly identities: IdentityHolder;
  readonly clock: Clock;
}

/** The call that credentials are for. */
export interface CallContext extends WaitLimits {
  readonly correlationId: string;
  /** Called with the stage that the call is now waiting in. */
  readonly onStage?: (stage: "invoke" | "secret") => void;
}

/** Gets a token, and then what `next` makes of it. On a cold start, the secret is read while the token is on its way. */
async function withToken<T>(
  { tokens, identities }: CredentialParts,
  context: CallContext,
  next: (token: D1Token, prefetched: Promise<Identity> | undefined) => Promise<T>,
): Promise<T> {
  const { correlationId, signal, deadlineMs } = context;
  context.onStage?.("invoke");
  const gettingToken = tokens.get({ correlationId }, signal, deadlineMs);
  const prefetched = identities.prefetch(signal);
  const settled = prefetched?.catch(() => {});
  try {
    const token = await gettingToken;
    context.onStage?.("secret");
    return await next(token, prefetched);
  } finally {
    // Nothing is left running when Lambda freezes the process.
    await settled;
  }
}

export function getCredentials(parts: CredentialParts, context: CallContext): Promise<Credentials> {
  return withToken(parts, context, (token, prefetched) => parts.identities.credentialsFor(token, context, prefetched));
}

/** Fetches what the next call needs, and returns the identity that it will present. */
export function prepareCredentials(parts: CredentialParts, context: CallContext): Promise<Identity> {
  return withToken(parts, context, async (token, prefetched) => {
    const known = parts.identities.peek(token);
    if (known) return known;
    // A deadline would only make it settle for an older certificate, and the call may have more time.
    const { identity } = await parts.identities.credentialsFor(token, { signal: context.signal }, prefetched);
    return identity;
  });
}

/**
 * Reports the token to the broker, and returns other credentials if there are any. A token may be bound to its
 * certificate.
 */
export async function recoverFrom401(parts: CredentialParts, used: Credentials, context: CallContext) {
  const { tokens, identities, clock } = parts;
  context.onStage?.("invoke");
  const token = await tokens.replace(used.token, context.correlationId, context.signal);
  context.onStage?.("secret");
  const isNewToken = token.accessToken !== used.token.accessToken;
  const namedVersionId = token.secretVersionId;
  const usedOtherVersion = namedVersionId !== used.identity.versionId;
  const findAlternative = (signal?: AbortSignal) => identities.findAlternative({ ...used, token }, signal);

  if (!namedVersionId) {
    // An old broker names no version, so the certificate may have changed too.
    const finding = isNewToken ? waitOptionally(clock, context, findAlternative) : findAlternative(context.signal);
    const other = await finding;
    if (other) return identities.cacheIdentity(token, other);
  } else if (!isNewToken && usedOtherVersion) {
    const other = await findAlternative(context.signal);
    if (other?.versionId === namedVersionId) return identities.cacheIdentity(token, other);
  }
  return isNewToken ? identities.credentialsFor(token, context) : undefined;
}

/** Returns other credentials, if there are any, after D1 seems to have rejected the certificate. */
export async function recoverFromCertificateError(
  parts: CredentialParts,
  used: Credentials,
  evidence: RejectionEvidence,
  context: CallContext,
) {
  const { tokens, identities, clock } = parts;
  const other = await identities.findAlternative(used, context.signal);
  if (!other) return undefined;
  const namedVersionId = used.token.secretVersionId;
  if (!namedVersionId) return identities.cacheIdentity(used.token, other);
  const withNamedVersion = other.versionId === namedVersionId ? identities.cacheIdentity(used.token, other) : undefined;

  // Ask the broker first: it tests certificates with a token exchange, which has no effect on any card.
  const askBroker = (signal?: AbortSignal) => tokens.replace(used.token, context.correlationId, signal);
  // Otherwise this call is over, and later calls depend on the broker's answer, however long it takes.
  const canTryOther = evidence.canResend && !used.isCandidate;
  const token = await (canTryOther ? waitOptionally(clock, context, askBroker) : askBroker(context.signal));
  const isNewToken = token !== undefined && token.accessToken !== used.token.accessToken;
  if (isNewToken) return identities.credentialsFor(token, context);
  const candidate = { token: used.token, identity: other, isCandidate: true };
  return withNamedVersion ?? identities.tryCandidate(candidate, evidence);
}
