// It needs Linux, for a process's peak memory.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { Pool } from "undici";
import { withServices } from "./broker.mjs";
import { NODE_FLAGS } from "./proxy.mjs";
import { interleave, report } from "./statistics.mjs";

const D1_PROXY_TOKEN = randomBytes(24).toString("hex");
const PROXY = "dist/proxy/index.mjs";
const CARD = "/banking/v1/issuers/DemoBank01/cards/card-1";
const KIB = 1024;
const MIB = 1024 * 1024;

/** Its log is never read after the first line. */
export async function startProxy({ platformVariables, callerVariables }, { file = PROXY, variables } = {}) {
  const own = { D1_PROXY_TOKEN, D1_PROXY_PORT: "0", D1_METRICS: "true" };
  const env = { ...platformVariables, ...callerVariables, ...own, ...variables };
  const child = spawn(process.execPath, [...NODE_FLAGS, file], { env, stdio: ["ignore", "pipe", "inherit"] });
  const [first] = await once(child.stdout, "data");
  child.stdout.pause();
  const { url } = JSON.parse(String(first).split("\n")[0]);
  const pool = new Pool(url);
  async function call({ body, headers } = {}) {
    const all = { authorization: `Bearer ${D1_PROXY_TOKEN}`, ...headers };
    const response = await pool.request({ method: body ? "PUT" : "GET", path: CARD, headers: all, body });
    for await (const _ of response.body);
    return response.statusCode;
  }
  const peakMib = () => /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))[1] / KIB;
  const callerEnv = { D1_PROXY_URL: url, D1_PROXY_TOKEN };
  return { child, callerEnv, call, peakMib, stop: () => pool.destroy().then(() => child.kill("SIGKILL")) };
}

/** The variable BASELINE_PROXY may name another build's index.mjs to compare with. */
export function proxyStart() {
  return withServices(20, async (_, services) => {
    await services.broker.invoke("{}");
    const firstCall = (file, waitMs) => async () => {
      const proxy = await startProxy(services, { file });
      await delay(waitMs);
      const startMs = performance.now();
      if ((await proxy.call()) !== 200) throw new Error("The call failed.");
      const ms = performance.now() - startMs;
      await proxy.stop();
      return ms;
    };
    const { BASELINE_PROXY: baseline } = process.env;
    const contenders = {
      "after 1 s": firstCall(undefined, 1000),
      "at once": firstCall(undefined, 0),
      ...(baseline && { baseline: firstCall(baseline, 1000) }),
    };
    report(
      "The proxy's first call after it listens, ms",
      await interleave(11, contenders),
      baseline ? "baseline" : "at once",
    );
  });
}

const LOADS = {
  "1,024 calls with 15 KiB of headers and 8 KiB bodies": { atOnce: 1024, headerBytes: 15 * KIB, bodyBytes: 8 * KIB },
  "128 calls with 1 MiB bodies": { atOnce: 128, bodyBytes: MIB },
  "1,024 calls with 1 MiB bodies": { atOnce: 1024, bodyBytes: MIB, rounds: 2 },
  "1,024 calls with 1 MiB replies": { atOnce: 1024, replyBytes: MIB, rounds: 2 },
  "16 calls with 16 MiB replies": { atOnce: 16, replyBytes: 16 * MIB },
  "128 calls with 1 MiB bodies and 16 MiB replies": { atOnce: 128, bodyBytes: MIB, replyBytes: 16 * MIB },
  "128 calls with 16 MiB replies": { atOnce: 128, replyBytes: 16 * MIB, rounds: 1 },
  "50,000 calls with the log unread": { atOnce: 50, rounds: 1000, delayMs: 0 },
  // Every call uses what it gets outside the budgets, and the large ones fill both budgets.
  "All limits at once": {
    atOnce: 1024,
    headerBytes: 15 * KIB,
    bodyBytes: 8 * KIB,
    replyBytes: 64 * KIB,
    large: { atOnce: 32, bodyBytes: MIB, replyBytes: 16 * MIB },
  },
};

export function proxyMemory() {
  return withServices(0, async (_, services) => {
    console.log("\nPeak resident memory of the proxy at its limits");
    for (const [name, load] of Object.entries(LOADS)) {
      const { atOnce, rounds = 5, headerBytes = 1, bodyBytes, replyBytes = 2, delayMs = 200, large } = load;
      const reply = Buffer.alloc(replyBytes, "x");
      const largeReply = large && Buffer.alloc(large.replyBytes, "x");
      const replyTo = (requestBody) => (requestBody.length === large?.bodyBytes ? largeReply : reply);
      services.faults.clear();
      services.faults.add("d1Api", { status: 200, body: replyTo, delayMs });
      const proxy = await startProxy(services);
      const headers = { "x-large": "x".repeat(headerBytes) };
      const request = { headers, body: bodyBytes && Buffer.alloc(bodyBytes) };
      const largeRequest = large && { headers, body: Buffer.alloc(large.bodyBytes) };
      const counts = {};
      async function callRepeatedly(_, index) {
        const isLarge = large && index < large.atOnce;
        for (let round = 0; round < rounds; round++) {
          const status = await proxy.call(isLarge ? largeRequest : request).catch(({ code }) => code);
          counts[status] = (counts[status] ?? 0) + 1;
        }
      }
      await Promise.all(Array.from({ length: atOnce }, callRepeatedly));
      console.log(`  ${name.padEnd(54)}${proxy.peakMib().toFixed(0)} MiB, statuses ${JSON.stringify(counts)}`);
      await proxy.stop();
      services.d1.requests.length = 0;
    }
  });
}
