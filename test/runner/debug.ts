// The setup file of `npm run test:debug`: child processes use source maps, and one of them can wait for a debugger.
import { afterAll } from "vitest";
import { addNodeFlags } from "./node-flags.js";

/** A part of the folder or the command line of the process that is to wait, such as "dist/broker". */
const { INSPECT_CHILD } = process.env;

/** Vitest's own `--inspect-brk` takes 9229. */
const INSPECTOR_ADDRESS = "127.0.0.1:9230";

const restore = addNodeFlags(({ cwd, args }) => {
  const isInspected = INSPECT_CHILD && [cwd, ...args].join(" ").includes(INSPECT_CHILD);
  if (!isInspected) return ["--enable-source-maps"];
  process.stderr.write(`${INSPECT_CHILD} is waiting for a debugger on ${INSPECTOR_ADDRESS}.\n`);
  return ["--enable-source-maps", `--inspect-brk=${INSPECTOR_ADDRESS}`];
});
afterAll(restore);
