import type { RejectionEvidence } from "./certificate-decision.js";
import type { Credentials, IdentityHolder } from "./identity-holder.js";
import type { TokenHolder } from "./token-holder.js";

export interface CredentialParts {
  readonly tokens: TokenHolder;
  readonly identities: IdentityHolder;
}

/** The call that credentials are for. */
export interface CallContext {
  readonly correlationId: string;
  readonly signal?: AbortSignal;
  /** Called with the stage that the call is now waiting in. */
  readonly onStage?: (stage: "invoke" | "secret") => void;
}

export async function getCredentials(
  { tokens, identities }: CredentialParts,
  context: CallContext,
): Promise<Credentials> {
  const { correlationId, signal } = context;
  context.onStage?.("invoke");
  const gettingToken = tokens.get({ correlationId }, signal);
  const prefetched = identities.prefetch(signal);
  const settled = prefetched?.catch(() => {});
  try {
    const token = await gettingToken;
    context.onStage?.("secret");
    return await identities.credentialsFor(token, signal, prefetched);
  } finally {
    // Nothing is left running when Lambda freezes the process.
    await settled;
  }
}

/**
 * Reports the token to the broker, and returns other credentials if there are any. A token may be bound to its
 * certificate.
 */
export async function recoverFrom401(parts: CredentialParts, used: Credentials, context: CallContext) {
  const { tokens, identities } = parts;
  context.onStage?.("invoke");
  const token = await tokens.replace(used.token, context.correlationId, context.signal);
  context.onStage?.("secret");
  const tokenVersionId = token.secretVersionId;
  const isNew = token.accessToken !== used.token.accessToken;
  if (!tokenVersionId || (!isNew && tokenVersionId !== used.identity.versionId)) {
    const other = await identities.findAlternative({ ...used, token }, context.signal);
    if (other && (!tokenVersionId || other.versionId === tokenVersionId)) return identities.cacheIdentity(token, other);
  }
  return isNew ? identities.credentialsFor(token, context.signal) : undefined;
}

/** Returns other credentials, if there are any, after D1 seems to have rejected the certificate. */
export async function recoverFromCertificateError(
  parts: CredentialParts,
  used: Credentials,
  evidence: RejectionEvidence,
  context: CallContext,
) {
  const { tokens, identities } = parts;
  const tokenVersionId = used.token.secretVersionId;
  const other = await identities.findAlternative(used, context.signal);
  if (!other) return undefined;
  const remembered =
    !tokenVersionId || other.versionId === tokenVersionId ? identities.cacheIdentity(used.token, other) : undefined;
  if (!tokenVersionId) return remembered;

  // Ask the broker first: it tests certificates with a token exchange, which has no effect on any card.
  const token = await tokens.replace(used.token, context.correlationId, context.signal);
  if (token.accessToken !== used.token.accessToken) return identities.credentialsFor(token, context.signal);
  return remembered ?? identities.tryCandidate({ token, identity: other, isCandidate: true }, evidence);
}
