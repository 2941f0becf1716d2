import { setTimeout as delay } from "node:timers/promises";
import { createSecureContext } from "node:tls";
import { D1Client } from "d1-token-broker/client";
import { Pool } from "undici";
import { controlsOf } from "../../infra/emulator/controls.js";
import { startServices } from "../../infra/emulator/services.js";

const CONNECTIONS = 8;
const DEADLINE_MS = 3000;
const MEAN_REPLY_MS = 200;
const DURATION_MS = 15_000;
const GAP_MS = MEAN_REPLY_MS / CONNECTIONS / 2;

/** The nth reply's time, the same for both contenders. The golden ratio spreads the draws evenly. */
const LATENCIES = {
  "of 50 or 350 ms": (draw) => (draw < 0.5 ? 50 : 350),
  "with a long tail (Pareto, mean 200 ms)": (draw) => 100 / Math.sqrt(1 - draw),
};

async function measure(latencyMs, contender) {
  const services = await startServices();
  const emulator = controlsOf(services);
  const { call, close } = await contender(emulator, services);
  const counts = { answered: 0, sent: 0, sockets: 0 };
  services.servers.d1Server
    .on("connection", () => counts.sockets++)
    .removeAllListeners("request")
    .on("request", (_, response) => setTimeout(() => response.end("{}"), latencyMs((++counts.sent * 0.618034) % 1)));
  await Promise.allSettled(
    Array.from({ length: DURATION_MS / GAP_MS }, async (_, index) => {
      await delay(index * GAP_MS);
      await call();
      counts.answered++;
    }),
  );
  await close();
  await emulator.close();
  return `${counts.answered} answered, ${counts.sent - counts.answered} cut off, ${counts.sockets} sockets`;
}

const CONTENDERS = {
  async D1Client({ clientOptions }) {
    const d1 = new D1Client({ ...clientOptions, maxConnections: CONNECTIONS, callTimeoutMs: DEADLINE_MS });
    await d1.warmUp();
    return { call: () => d1.fetch("/card"), close: d1.close };
  },
  undici(_, { secret, servers }) {
    const { cert, key, serverCa: ca } = JSON.parse([...secret.versions.values()][0]);
    const connect = { secureContext: createSecureContext({ cert, key, ca }) };
    const pool = new Pool(servers.d1Origin, { connections: CONNECTIONS, connect });
    const request = () => pool.request({ method: "GET", path: "/card", signal: AbortSignal.timeout(DEADLINE_MS) });
    return { call: async () => (await request()).body.text(), close: () => pool.destroy() };
  },
};

export async function overload() {
  for (const [name, latencyMs] of Object.entries(LATENCIES)) {
    console.log(`\nTwice the capacity of ${CONNECTIONS} connections for 15 s, 3 s deadlines, replies ${name}`);
    for (const [who, contender] of Object.entries(CONTENDERS))
      console.log(`  ${who.padEnd(10)}${await measure(latencyMs, contender)}`);
  }
}
