import { readIdentity } from "../../lambda/core/identity/identity.js";
import { interleave, report } from "./statistics.mjs";

// Runs of whatever a pattern in the reader looks for, which is where a quadratic match would show.
const STARTS = ["", "{", "[", '{"a":"', "-----BEGIN PRIVATE KEY-----\n"];
const RUNS = [
  "-",
  "-BEGIN ",
  "\\",
  '"',
  '"\\"',
  "{",
  "}:",
  "%",
  "&#",
  "A",
  " ",
  "/*",
  "//",
  ",",
  "<br",
  "Proc-Type: 4,ENCRYPTED",
];

const readAll = (length) => async () => {
  const startMs = performance.now();
  for (const start of STARTS) {
    for (const run of RUNS)
      await readIdentity(`${start.padEnd(length - 30, run)}\n-----END PRIVATE KEY-----`, 0).catch(() => {});
  }
  return (performance.now() - startMs) / (STARTS.length * RUNS.length);
};

export async function reader() {
  const results = await interleave(7, { "16 KiB": readAll(16_384), "64 KiB": readAll(65_536) });
  report("Reading a hostile secret, mean ms (linear time is a ratio near 4)", results, "16 KiB");
}
