// It needs Linux, and nginx in /usr/sbin.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { Pool } from "undici";
import { listen } from "../../infra/emulator/shared/loopback.js";
import { withServices } from "./broker.mjs";
import { interleave, median, report } from "./statistics.mjs";

const D1_PROXY_TOKEN = randomBytes(24).toString("hex");
const REQUEST = {
  method: "GET",
  path: "/banking/v1/issuers/DemoBank01/cards/card-1",
  headers: { authorization: `Bearer ${D1_PROXY_TOKEN}` },
};
/** It may name another build's index.mjs to compare with. */
const { BASELINE_PROXY } = process.env;
/** The flags that the image's entry point gives Node. */
export const NODE_FLAGS = JSON.parse(/^ENTRYPOINT (.*)/m.exec(readFileSync("dist/proxy/Dockerfile", "utf8"))[1]).slice(
  1,
  -1,
);
const AT_ONCE = 32;
const MS_PER_TICK = 10;

async function freePort() {
  const { port, close } = await listen(createServer());
  await close();
  return port;
}

/** Starts a server, with its log going to a pipe, and gives the ways to load and to watch it. */
async function serve(port, file, args, env = {}) {
  const log = spawn("cat", { stdio: ["pipe", "ignore", "ignore"] });
  const child = spawn(file, args, {
    env: { ...env, D1_PROXY_TOKEN, D1_PROXY_PORT: port },
    stdio: ["ignore", log.stdin, "inherit"],
  });
  const pool = new Pool(`http://127.0.0.1:${port}`, { connections: AT_ONCE });
  const isCard = async () => (await (await pool.request(REQUEST)).body.text()).includes("ACTIVE");
  await delay(1000);
  const proc = (name) => readFileSync(`/proc/${child.pid}/${name}`, "utf8");
  const cpuMs = () =>
    proc("stat")
      .split(" ")
      .slice(13, 15)
      .reduce((sum, ticks) => sum + ticks * MS_PER_TICK, 0);

  async function load(calls, atOnce) {
    const startMs = performance.now();
    const startCpuMs = cpuMs();
    const times = [];
    let left = calls;
    let failed = 0;
    async function work() {
      while (left-- > 0) {
        const sentMs = performance.now();
        if (!(await isCard())) failed++;
        times.push(performance.now() - sentMs);
      }
    }
    await Promise.all(Array.from({ length: atOnce }, work));
    const perSecond = (calls / (performance.now() - startMs)) * 1000;
    return { failed, perSecond, medianUs: median(times) * 1000, cpuUs: ((cpuMs() - startCpuMs) / calls) * 1000 };
  }
  const stop = () => pool.close().then(() => child.kill() && log.stdin.end());
  return { child, load, stop, residentMb: () => /VmRSS:\s+(\d+)/.exec(proc("status"))[1] / 1024 };
}

function serveNginx(folder, port, server) {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${folder};`);
  const config = `daemon off; master_process off; pid ${folder}/${port}.pid; events {}
    http { access_log off; keepalive_requests 10000000; ${temporary.join(" ")} ${server} }`;
  writeFileSync(join(folder, `${port}.conf`), config);
  return serve(port, "/usr/sbin/nginx", ["-e", "stderr", "-c", join(folder, `${port}.conf`)]);
}

export function proxy() {
  return withServices(0, async (_, { servers, secret, platformVariables, callerVariables }) => {
    const folder = mkdtempSync(join(tmpdir(), "d1-bench-"));
    const own = await servers.serverCa.issueServer();
    const identity = JSON.parse([...secret.versions.values()][0]);
    const files = {
      server: own.certificate + own.key,
      root: servers.clientRoot.certificate,
      client: identity.cert + identity.key,
    };
    for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
    const d1Port = await freePort();
    const nginxPort = await freePort();
    const d1 = await serveNginx(
      folder,
      d1Port,
      `server { listen 127.0.0.1:${d1Port} ssl; ssl_certificate ${folder}/server; ssl_certificate_key ${folder}/server;
        ssl_client_certificate ${folder}/root; ssl_verify_depth 2; ssl_verify_client on;
        location / { default_type application/json; return 200 '{"cardId":"card-1","state":"ACTIVE"}'; } }`,
    );
    const env = { ...platformVariables, ...callerVariables, D1_BASE_URL: `https://127.0.0.1:${d1Port}` };
    const running = {
      proxy: await serve(await freePort(), process.execPath, [...NODE_FLAGS, "dist/proxy/index.mjs"], env),
      ...(BASELINE_PROXY && { baseline: await serve(await freePort(), process.execPath, [BASELINE_PROXY], env) }),
      floor: await serve(await freePort(), process.execPath, ["test/bench/floor-proxy.mjs"], {
        ...env,
        IDENTITY: JSON.stringify(identity),
      }),
      nginx: await serveNginx(
        folder,
        nginxPort,
        `upstream d1 { server 127.0.0.1:${d1Port}; keepalive 128; keepalive_requests 10000000; }
        server { listen 127.0.0.1:${nginxPort}; location / { proxy_pass https://d1; proxy_http_version 1.1;
          proxy_set_header Connection ""; proxy_set_header Authorization "Bearer fixed";
          proxy_ssl_certificate ${folder}/client; proxy_ssl_certificate_key ${folder}/client;
          proxy_ssl_verify on; proxy_ssl_name localhost; proxy_ssl_trusted_certificate ${servers.serverCaFile}; } }`,
      ),
    };
    async function rounds(count, calls, atOnce) {
      const loads = Object.entries(running).map(([name, { load }]) => [name, () => load(calls, atOnce)]);
      const results = await interleave(count, Object.fromEntries(loads));
      if (
        Object.values(results)
          .flat()
          .some(({ failed }) => failed)
      )
        throw new Error("A call failed.");
      return results;
    }
    await rounds(2, 8000, AT_ONCE);
    const alone = await rounds(15, 2000, 1);
    report("Proxy, one call at a time: median latency, microseconds", alone, "floor", ({ medianUs }) => medianUs);
    report("Processor time a call, microseconds", alone, "floor", ({ cpuUs }) => cpuUs);
    const busy = await rounds(9, 6000, AT_ONCE);
    report(`With ${AT_ONCE} calls at once: processor time a call, microseconds`, busy, "floor", ({ cpuUs }) => cpuUs);
    report("Calls a second", busy, "floor", ({ perSecond }) => perSecond);
    await Promise.all([...Object.values(running), d1].map(({ stop }) => stop()));
    await delay(500);
    rmSync(folder, { recursive: true });
  });
}

const STEP_MS = 300_000;
const MOVABLE_CLOCK = `data:text/javascript,let ms=0;const{now}=Date;Date.now=()=>now()+ms;process.on("SIGUSR2",()=>{ms+=${STEP_MS};gc()})`;

/** Here D1 is the emulator's, which checks each token and certificate. */
export function proxySoak() {
  return withServices(0, async (_, { servers, secret, time, d1, platformVariables, callerVariables }) => {
    // As in the broker's soak, the young generation is capped so that its growth hides no leak.
    const args = ["--max-semi-space-size=4", "--expose-gc", "--import", MOVABLE_CLOCK, "dist/proxy/index.mjs"];
    const { child, load, stop, residentMb } = await serve(await freePort(), process.execPath, args, {
      ...platformVariables,
      ...callerVariables,
    });
    console.log(
      "\nMemory of the proxy after garbage collection, with the clock moved five minutes after every 5,000 calls",
    );
    let failed = 0;
    for (let calls = 5000; calls <= 200_000; calls += 5000) {
      failed += (await load(5000, AT_ONCE)).failed;
      time.offsetMs += STEP_MS;
      child.kill("SIGUSR2");
      await delay(100);
      if (calls === 100_000) {
        const { key, certificate } = await servers.clientCa.issueClient("Renewed");
        secret.put(JSON.stringify({ cert: certificate + servers.clientCa.certificate, key }));
      }
      if (calls % 40_000) continue;
      const seen = `${d1.exchanges} tokens, certificate ${d1.requests.at(-1).clientName}`;
      console.log(`  ${calls} calls, ${failed} failed, ${seen}: resident ${residentMb().toFixed(0)} MB`);
    }
    await stop();
  });
}
