import { fork } from "node:child_process";
import { once } from "node:events";
import { resolve } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { controlsOf } from "../../infra/emulator/controls.js";
import { startServices } from "../../infra/emulator/services.js";
import { interleave, median, report } from "./statistics.mjs";

const CONTENDERS = { broker: "dist/broker/index.mjs", plain: "dist/bench/plain.cjs", floor: "dist/bench/floor.cjs" };
const each = (make) => Object.fromEntries(Object.keys(CONTENDERS).map((name) => [name, make(name)]));

export async function withServices(delayMs, measure) {
  const services = await startServices({ awsOverTls: true, cardData: true, loginTokens: true });
  for (const target of ["kms", "secretsManager", "lambda", "d1Token", "d1Api"])
    services.faults.add(target, { delayMs });

  async function start(name, { flags = [], variables = {}, stdout = "pipe" } = {}) {
    const { broker, callerVariables, platformVariables } = services;
    const env = {
      ...broker.configuration.variables,
      ...callerVariables,
      ...platformVariables,
      AWS_LAMBDA_FUNCTION_NAME: "bench",
      BENCH_ROUNDS: process.env.BENCH_ROUNDS,
      ...variables,
    };
    const execArgv = [...flags, "--expose-gc", "--no-experimental-require-module", "--no-experimental-detect-module"];
    const child = fork("test/bench/probe.mjs", [resolve(CONTENDERS[name] ?? name)], {
      env,
      execArgv,
      stdio: ["ignore", stdout, "inherit", "ipc"],
    });
    child.stdout?.resume();
    child.on("exit", (code) => code && process.exit(code));
    await once(child, "message");
    async function ask(order) {
      child.send({ ...order, offsetMs: services.time.offsetMs });
      return (await once(child, "message"))[0];
    }
    const run = (calls, collect = false) => ask({ calls, collect });
    const prepare = () => ask({ calls: 0, prepare: true });
    function renew() {
      services.time.offsetMs += 900_000;
      return run(1);
    }
    return { child, run, prepare, renew, stop: () => child.kill() && once(child, "exit") };
  }
  await measure(start, services);
  await controlsOf(services).close();
}

export function cold() {
  return withServices(20, async (start) => {
    const results = await interleave(
      41,
      each((name) => async () => {
        const contender = await start(name);
        return contender.run(1).finally(contender.stop);
      }),
    );
    report("Cold start: load and first token, ms", results, "plain", ({ ms }) => ms);
    report("Of which loading, ms", results, "plain", ({ loadMs }) => loadMs);
    report("Memory after the first token, MB resident", results, "plain", ({ rssMb }) => rssMb);
  });
}

export function warm() {
  return withServices(20, async (start, { servers, d1, kms, secretsManager }) => {
    const running = Object.fromEntries(
      await Promise.all(Object.keys(CONTENDERS).map(async (name) => [name, await start(name)])),
    );
    const renewing = each((name) => async () => {
      // Renewals are ten minutes apart, and no server keeps an idle connection that long.
      for (const socket of servers.awsListener.sockets) socket.destroy();
      await delay(5);
      return running[name].renew();
    });
    await interleave(3, renewing);
    const renewals = await interleave(41, renewing);
    report("Renewal in a warm environment, ms", renewals, "floor", ({ ms }) => ms);

    await running.broker.renew();
    const requests = () => d1.exchanges + kms.signatures + secretsManager.reads;
    const before = requests();
    const hits = await interleave(501, { broker: () => running.broker.run(1) });
    report("Cache hit with its log line, ms", hits, "broker", ({ ms }) => ms);
    const share = median(hits.broker.map(({ ms }) => ms)) / median(renewals.broker.map(({ ms }) => ms));
    console.log(`  ${(share * 100).toFixed(2)}% of a warm renewal, with ${requests() - before} network calls`);
    await Promise.all(Object.values(running).map(({ stop }) => stop()));
  });
}

export function soak() {
  return withServices(0, async (start, { servers, d1 }) => {
    // V8 sizes its young generation by the machine's memory, and that growth would hide a leak outside the heap.
    const broker = await start("broker", { flags: ["--max-semi-space-size=4"] });
    console.log("\nMemory of the broker after garbage collection");
    for (let renewals = 1; renewals <= 1000; renewals++) {
      await broker.renew();
      await broker.run(99);
      if (renewals % 200 !== 0) continue;
      await delay(50);
      const { heapMb, reservedMb, rssMb } = await broker.run(0, true);
      const sockets = servers.awsListener.sockets.size + servers.d1Listener.sockets.size;
      console.log(
        `  ${renewals * 100} calls, ${d1.exchanges} renewals: heap ${heapMb.toFixed(1)} MB of ${reservedMb.toFixed(0)} reserved, resident ${rssMb.toFixed(0)} MB, ${sockets} sockets`,
      );
    }
    await broker.stop();
  });
}
