import { setTimeout as delay } from "node:timers/promises";
import { MAX_IDLE_MS } from "../../lambda/core/network/idle-timeout.js";
import { withServices } from "./broker.mjs";
import { interleave, report } from "./statistics.mjs";

const bundleOf = (file) => (file.endsWith(".mjs") ? file : `dist/bench/callers/${file}.cjs`);

/** Cold starts of each file's handler, interleaved. */
export function coldStarts(start, files) {
  const contenders = Object.entries(files).map(([name, file]) => [
    name,
    async () => {
      const contender = await start(bundleOf(file));
      return contender.run(1).finally(contender.stop);
    },
  ]);
  return interleave(41, Object.fromEntries(contenders));
}

export function caller() {
  return withServices(20, async (start, { broker }) => {
    await broker.invoke("{}");
    const alone = await coldStarts(start, { D1Client: "client", plain: "plain", floor: "floor" });
    report("Cold caller: load and first D1 call through a warm broker, ms", alone, "plain", ({ ms }) => ms);
    report("Of which loading, ms", alone, "plain", ({ loadMs }) => loadMs);
    report("Memory after the first call, MB resident", alone, "plain", ({ rssMb }) => rssMb);
    const beside = await coldStarts(start, { D1Client: "client-with-sdk", plain: "plain-with-sdk" });
    report("Cold caller that also loads the DynamoDB client, ms", beside, "plain", ({ ms }) => ms);
  });
}

export function job() {
  return withServices(20, async (start, { broker, servers, faults }) => {
    await broker.invoke("{}");
    const cold = await coldStarts(start, { package: "job-client", plain: "job-plain", floor: "job-floor" });
    report("Cold job: load, fetch a card's credentials and decrypt them, ms", cold, "plain", ({ ms }) => ms);
    report("The same against the floor", cold, "floor", ({ ms }) => ms);
    report("Of which loading, ms", cold, "plain", ({ loadMs }) => loadMs);

    const warm = await start(bundleOf("job-client"));
    await warm.run(1);
    let opened = 0;
    servers.awsServer.on("connection", () => opened++);
    await warm.run(20).finally(warm.stop);
    console.log(`\nNew connections to AWS in 20 warm jobs in a row: ${opened}`);

    faults.clear();
    const decrypts = await start(bundleOf("decrypts"));
    const { reply } = await decrypts.run(1).finally(decrypts.stop);
    report("Warm decrypt, with KMS over TLS and no added delay, microseconds", reply.results, "SDK");
  });
}

/** The usual case for a caller with little traffic: it has its token and certificate, but no connection. */
export function pause() {
  return withServices(20, async (start, { broker, servers }) => {
    await broker.invoke("{}");
    // Node's default of 5 s would close the connections that the plain caller keeps.
    for (const server of [servers.awsServer, servers.d1Server]) server.keepAliveTimeout = 60_000;
    const running = { package: await start(bundleOf("job-client")), plain: await start(bundleOf("job-plain-warm")) };
    const results = { package: [], plain: [] };
    for (let round = 0; round < 12; round++) {
      for (const [name, { run }] of Object.entries(running)) results[name].push((await run(1)).ms);
      await delay(MAX_IDLE_MS + 2000);
    }
    for (const samples of Object.values(results)) samples.shift();
    report("Warm job after a pause of 6 s, ms", results, "plain");
    await Promise.all(Object.values(running).map(({ stop }) => stop()));
  });
}

export function mint() {
  return withServices(20, async (start) => {
    const cold = await coldStarts(start, { D1LoginTokens: "mint-client", plain: "mint-plain" });
    report("Cold mint: load and first login token, ms", cold, "plain", ({ ms }) => ms);
  });
}
