import { ownWork } from "../own-work.mjs";
import { d1 } from "./job-client.mjs";

export { handler } from "./job-client.mjs";

export const prepare = () => Promise.all([d1.warmUp(), ownWork()]);
