import { DeriveSharedSecretCommand, KMSClient } from "@aws-sdk/client-kms";
import { CREDENTIALS_PATH, openByHand } from "../open-by-hand.mjs";
import { get } from "./plain.mjs";

const kms = new KMSClient();
const derive = async (input) => (await kms.send(new DeriveSharedSecretCommand(input))).SharedSecret;

export const handler = async () => openByHand((await get(CREDENTIALS_PATH)).encryptedData, derive);
