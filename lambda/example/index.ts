// In your own project, import from "d1-token-broker/client".
import { D1Client, d1Path } from "../client/index.js";

interface CardEvent {
  readonly issuerId: string;
  readonly cardId: string;
}

interface CardState {
  readonly status: number;
  readonly state?: string | undefined;
}

/** Kept back from the invocation's time, so that the function answers before Lambda kills it. */
const REPLY_RESERVE_MS = 1000;

// Outside the handler, so that token, certificate and connections last from one invocation to the next.
const d1 = new D1Client();

/** Looks up a card's state. It passes on that field alone, to keep card data out of replies and logs. */
export async function handler(
  { issuerId, cardId }: CardEvent,
  context: { getRemainingTimeInMillis(): number },
): Promise<CardState> {
  const response = await d1.fetch(d1Path`/banking/v1/issuers/${issuerId}/cards/${cardId}`, {
    callTimeoutMs: context.getRemainingTimeInMillis() - REPLY_RESERVE_MS,
  });
  if (!response.ok) return { status: response.status };
  const card = (await response.json()) as { state?: string };
  return { status: response.status, state: card.state };
}
