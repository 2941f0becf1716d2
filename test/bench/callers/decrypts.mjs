// Warm decryptions by turns: the cipher, and the same by hand on the SDK, whose connections are kept alive.
import { DeriveSharedSecretCommand, KMSClient } from "@aws-sdk/client-kms";
import { D1CardCipher } from "d1-token-broker/card-data";
import { CREDENTIALS_PATH, openByHand } from "../open-by-hand.mjs";
import { batch, interleave } from "../statistics.mjs";
import { get } from "./floor.mjs";

const kms = new KMSClient();
const cipher = new D1CardCipher();
const derive = async (input) => (await kms.send(new DeriveSharedSecretCommand(input))).SharedSecret;

export async function handler() {
  const { encryptedData } = await get(CREDENTIALS_PATH);
  const contenders = {
    D1CardCipher: batch(20, () => cipher.decrypt(encryptedData)),
    SDK: batch(20, () => openByHand(encryptedData, derive)),
  };
  await interleave(5, contenders);
  return { ...(await cipher.decrypt(encryptedData)), results: await interleave(31, contenders) };
}
