// The process in which a contender runs. It times from inside, so that Node's own start-up is not counted.
import { createRequire } from "node:module";

const path = process.argv[2];
const realNow = Date.now;
let offsetMs = 0;
Date.now = () => realNow() + offsetMs;

const context = { awsRequestId: "bench", getRemainingTimeInMillis: () => 10_000 };
let contender;

process.on("message", async (order) => {
  offsetMs = order.offsetMs;
  const startMs = performance.now();
  contender ??= path.endsWith(".mjs") ? await import(path) : createRequire(path)(path);
  const loadMs = performance.now() - startMs;
  if (order.prepare) await contender.prepare();
  let reply;
  for (let call = 0; call < order.calls; call++) {
    reply = await contender.handler({}, context);
    if (!reply.accessToken && !reply.cvv && !reply.token && reply.state !== "ACTIVE")
      throw new Error("The contender gave neither a token nor a card.");
  }
  const ms = performance.now() - startMs;
  if (order.collect) {
    // Log lines wait in memory until the pipe has taken them.
    await new Promise((resolve) => process.stdout.write("", resolve));
    globalThis.gc();
  }
  const { rss, heapUsed, heapTotal } = process.memoryUsage();
  process.send({
    reply,
    ms,
    loadMs,
    rssMb: rss / 2 ** 20,
    heapMb: heapUsed / 2 ** 20,
    reservedMb: heapTotal / 2 ** 20,
  });
});
process.on("disconnect", () => process.exit());
process.send("ready");
