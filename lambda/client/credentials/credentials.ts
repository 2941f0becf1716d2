import type { Refusal } from "../../core/http/certificate-refusal.js";
import type { Identity } from "../../core/identity/identity.js";
import type { D1Token } from "../../core/protocol.js";
import type { IdentityHolder } from "./identity-holder.js";
import type { TokenHolder } from "./token-holder.js";

export interface CredentialParts {
  readonly tokens: TokenHolder;
  readonly identities: IdentityHolder;
}

/** What a request to D1 needs. */
export interface Credentials {
  readonly token: D1Token;
  readonly identity: Identity;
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
    return { token, identity: await identities.get(token.secretVersionId, signal, prefetched) };
  } finally {
    // Nothing is left running when Lambda freezes the process.
    await settled;
  }
}

/** Other credentials to try after a 401, if there are any. */
export async function afterRejection(parts: CredentialParts, used: Credentials, asker: Asker) {
  const { tokens, identities } = parts;
  asker.onStage?.("invoke");
  const token = await tokens.replace(used.token, asker.correlationId, asker.signal);
  asker.onStage?.("secret");
  // A token may be bound to a certificate that has been renewed since. A broker that names its version has seen to that.
  const renewed = token.secretVersionId
    ? undefined
    : await identities.otherThan(used.identity, undefined, asker.signal);
  const identity = renewed
    ? identities.use(undefined, renewed)
    : await identities.get(token.secretVersionId, asker.signal);
  return token.accessToken === used.token.accessToken && !renewed ? undefined : { token, identity };
}

/** Other credentials for after a sign that the certificate was refused, if there are any. Later calls use them too. */
export async function afterRefusal(parts: CredentialParts, used: Credentials, refusal: Refusal, asker: Asker) {
  const { tokens, identities } = parts;
  const named = used.token.secretVersionId;
  const other = await identities.otherThan(used.identity, named, asker.signal);
  if (!other) return undefined;
  if (named && other.versionId !== named) {
    // The current version may be the bad one. The broker can find out with an exchange, which harms no card.
    const token = await tokens.replace(used.token, asker.correlationId, asker.signal);
    if (token.accessToken !== used.token.accessToken) {
      return { token, identity: await identities.get(token.secretVersionId, asker.signal) };
    }
  }
  if (named && refusal === "possible") return undefined;
  return { token: used.token, identity: identities.use(named, other) };
}
