import { withServices } from "./broker.mjs";
import { interleave, report } from "./statistics.mjs";

export function burst() {
  return withServices(20, async (start, { broker, servers }) => {
    await broker.invoke("{}");
    let sockets = 0;
    servers.d1Server.on("connection", () => sockets++);
    const run = (file) => async () => {
      const contender = await start(`dist/bench/callers/${file}.cjs`);
      sockets = 0;
      const { reply } = await contender.run(1).finally(contender.stop);
      return { ...reply, sockets };
    };
    const results = await interleave(15, { D1Client: run("burst-client"), undici: run("burst-undici") });
    report("Cold burst of 1,000 calls over 128 connections: p99, ms", results, "undici", ({ p99Ms }) => p99Ms);
    report("Sockets opened", results, "undici", (result) => result.sockets);
    console.log(`  The most that D1Client opened: ${Math.max(...results.D1Client.map((one) => one.sockets))}`);
  });
}
