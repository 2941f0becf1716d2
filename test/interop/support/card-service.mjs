// A service that fetches and decrypts CVVs from its first moment, and prints each call's outcome.
// After SIGTERM it still has a queue to finish.
import { readFileSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";

const { D1_PROXY_URL, D1_PROXY_TOKEN_FILE, D1_ISSUER_ID } = process.env;

let queued = Number.POSITIVE_INFINITY;
process.on("SIGTERM", () => {
  queued = 12;
  console.log("SIGTERM");
});

async function send(path, body) {
  const headers = { authorization: `Bearer ${readFileSync(D1_PROXY_TOKEN_FILE, "utf8")}` };
  const response = await fetch(D1_PROXY_URL + path, { method: body ? "POST" : "GET", headers, body });
  console.log(response.status);
  return response.text();
}

async function work() {
  while (queued-- > 0) {
    await send(`/banking/v2/issuers/${D1_ISSUER_ID}/cards/1/credentials`)
      .then((reply) => send("/_proxy/decrypt", reply))
      .catch(() => console.log("lost"));
    await delay(50);
  }
}

await Promise.all([work(), work(), work()]);
