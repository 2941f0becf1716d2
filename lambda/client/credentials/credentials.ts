import type { Sign } from "./certificate-decision.js";
import type { Credentials, IdentityHolder } from "./identity-holder.js";
import type { TokenHolder } from "./token-holder.js";

export interface CredentialParts {
  readonly tokens: TokenHolder;
  readonly identities: IdentityHolder;
}

/** The call that credentials are for. */
export interface Asker {
  readonly correlationId: string;
  readonly signal?: AbortSignal;
  /** Told what the call is now waiting for. */
  readonly onStage?: (stage: "invoke" | "secret") => void;
}

export async function getCredentials({ tokens, identities }: CredentialParts, asker: Asker): Promise<Credentials> {
  const { correlationId, signal } = asker;
  asker.onStage?.("invoke");
  const asking = tokens.get({ correlationId }, signal);
  const prefetched = identities.prefetch(signal);
  const settled = prefetched?.catch(() => {});
  try {
    const token = await asking;
    asker.onStage?.("secret");
    return await identities.pair(token, signal, prefetched);
  } finally {
    // Nothing is left running when Lambda freezes the process.
    await settled;
  }
}

/** Other credentials to try after a 401, if there are any. A token may be bound to the certificate that it was got with. */
export async function afterRejection(parts: CredentialParts, used: Credentials, asker: Asker) {
  const { tokens, identities } = parts;
  asker.onStage?.("invoke");
  const token = await tokens.replace(used.token, asker.correlationId, asker.signal);
  asker.onStage?.("secret");
  const named = token.secretVersionId;
  const isNew = token.accessToken !== used.token.accessToken;
  if (!named || (!isNew && named !== used.identity.versionId)) {
    const other = await identities.otherThan({ ...used, token }, asker.signal);
    if (other && (!named || other.versionId === named)) return identities.settle(token, other);
  }
  return isNew ? identities.pair(token, asker.signal) : undefined;
}

/** Other credentials for after a sign of refusal, if there are any. Later calls use them only if the broker names them. */
export async function afterRefusal(parts: CredentialParts, used: Credentials, sign: Sign, asker: Asker) {
  const { tokens, identities } = parts;
  const named = used.token.secretVersionId;
  const other = await identities.otherThan(used, asker.signal);
  if (!other) return undefined;
  const settled = !named || other.versionId === named ? identities.settle(used.token, other) : undefined;
  if (!named) return settled;

  // The broker can find out which version is good with an exchange, which harms no card.
  const token = await tokens.replace(used.token, asker.correlationId, asker.signal);
  if (token.accessToken !== used.token.accessToken) return identities.pair(token, asker.signal);
  return settled ?? identities.guess({ token, identity: other, unproven: true }, sign);
}
