import { callAws } from "../bare-requests.mjs";
import { CREDENTIALS_PATH, openByHand } from "../open-by-hand.mjs";
import { get } from "./floor.mjs";

async function derive({ PublicKey, ...input }) {
  const members = { ...input, PublicKey: PublicKey.toString("base64") };
  return Buffer.from((await callAws("kms", "TrentService.DeriveSharedSecret", members)).SharedSecret, "base64");
}

export const handler = async () => openByHand((await get(CREDENTIALS_PATH)).encryptedData, derive);
