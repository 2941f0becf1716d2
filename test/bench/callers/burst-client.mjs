import { D1Client } from "d1-token-broker/client";
import { timedBurst } from "../timed-burst.mjs";

const d1 = new D1Client();

export async function handler() {
  await d1.warmUp();
  return timedBurst(async () =>
    (await d1.fetch(`/banking/v1/issuers/${process.env.D1_ISSUER_ID}/cards/card-1`)).json(),
  );
}
