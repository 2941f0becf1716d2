import { setTimeout as delay } from "node:timers/promises";

export const OWN_WORK_MS = 90;

/** What a handler waits for before it calls D1, such as the authentication of its cardholder. */
export const ownWork = () => delay(OWN_WORK_MS);
