// A setup file that loads without-public-roots.cjs, here and in each Node.js process that a test starts.
import { createRequire } from "node:module";
import { afterAll } from "vitest";
import { addNodeFlags } from "./node-flags.js";

const require = createRequire(import.meta.url);
const PRELOAD = require.resolve("./without-public-roots.cjs");

require(PRELOAD);

// Another user may not be able to read the repository.
const restore = addNodeFlags(({ uid }) => (uid === undefined ? ["--require", PRELOAD] : []));
afterAll(restore);
