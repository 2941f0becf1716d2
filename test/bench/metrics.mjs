import { spawn } from "node:child_process";
import { text } from "node:stream/consumers";
import { withServices } from "./broker.mjs";
import { bundleOf } from "./caller.mjs";
import { report } from "./statistics.mjs";

export function metrics() {
  return withServices(0, async (start) => {
    // Another process reads the log, since this one has to answer for KMS.
    const lineCounter = spawn("wc", ["-l"], { stdio: ["pipe", "pipe", "inherit"] });
    const caller = await start(bundleOf("metrics"), { stdout: lineCounter.stdin });
    const { reply } = await caller.run(1, true).finally(caller.stop);
    lineCounter.stdin.end();
    const lines = Number(await text(lineCounter.stdout));
    report("Warm decrypt with metrics on and off, with no added delay, microseconds", reply.decrypt, "off");
    report("Warm mint, microseconds", reply.mint, "off");
    if (lines === reply.callsWithMetrics) return;
    console.error(`\nThese figures are void: ${reply.callsWithMetrics} calls with metrics on wrote ${lines} lines.`);
    process.exitCode = 1;
  });
}
