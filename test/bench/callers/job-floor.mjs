import { derive } from "../bare-requests.mjs";
import { CREDENTIALS_PATH, openByHand } from "../open-by-hand.mjs";
import { get } from "./floor.mjs";

export const handler = async () => openByHand((await get(CREDENTIALS_PATH)).encryptedData, derive);
