// Warm decryptions and mints by turns, with metrics on and off. A second contender with them off shows the noise.
import { D1CardCipher } from "d1-token-broker/card-data";
import { D1LoginTokens } from "d1-token-broker/login-token";
import { CREDENTIALS_PATH } from "../open-by-hand.mjs";
import { batch, interleave } from "../statistics.mjs";
import { get } from "./floor.mjs";

const CALLS_IN_BATCH = 5;
const WITH_METRICS = { ...process.env, D1_CARD_METRICS: "bench", D1_LOGIN_METRICS: "bench" };

let callsWithMetrics = 0;

async function measure(create, call) {
  const off = create(process.env);
  const offAgain = create(process.env);
  const on = create(WITH_METRICS);
  const contenders = {
    off: batch(CALLS_IN_BATCH, () => call(off)),
    "off again": batch(CALLS_IN_BATCH, () => call(offAgain)),
    on: batch(CALLS_IN_BATCH, () => {
      callsWithMetrics++;
      return call(on);
    }),
  };
  await interleave(100, contenders);
  return interleave(600, contenders);
}

export async function handler() {
  const { encryptedData } = await get(CREDENTIALS_PATH);
  const decrypt = await measure(
    (env) => new D1CardCipher({ env }),
    (cipher) => cipher.decrypt(encryptedData),
  );
  const mint = await measure(
    (env) => new D1LoginTokens({ env }),
    (tokens) => tokens.mint({ consumerId: "holder-1" }),
  );
  return { ...(await new D1CardCipher().decrypt(encryptedData)), decrypt, mint, callsWithMetrics };
}
