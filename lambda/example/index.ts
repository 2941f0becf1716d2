// In your own project, import from "d1-token-broker/client".
import { D1Client } from "../client/index.js";

interface CardEvent {
  readonly issuerId?: string;
  readonly cardId?: string;
}

interface CardState {
  readonly status: number;
  readonly state?: string;
}

// Outside the handler, so that token, certificate and connections last from one invocation to the next.
const d1 = new D1Client();

/** Looks up a card's state. It passes on that field alone, to keep card data out of replies and logs. */
export async function handler({ issuerId, cardId }: CardEvent): Promise<CardState> {
  if (!isId(issuerId) || !isId(cardId))
    throw new Error('The event needs "issuerId" and "cardId": letters, digits, _ or -.');

  const response = await d1.fetch(`/banking/v1/issuers/${issuerId}/cards/${cardId}`, {
    signal: AbortSignal.timeout(20_000),
  });
  if (!response.ok) return { status: response.status };
  const card = (await response.json()) as { state?: string };
  return { status: response.status, state: card.state };
}

/** An id goes into the path, where a slash or ".." would reach another D1 API. */
function isId(value: unknown): value is string {
  return typeof value === "string" && /^[\w-]{1,64}$/.test(value);
}
