import { withServices } from "./broker.mjs";
import { interleave, report } from "./statistics.mjs";

export const bundleOf = (file) => (file.endsWith(".mjs") ? file : `dist/bench/callers/${file}.cjs`);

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

export function mint() {
  return withServices(20, async (start) => {
    const cold = await coldStarts(start, { D1LoginTokens: "mint-client", plain: "mint-plain" });
    report("Cold mint: load and first login token, ms", cold, "plain", ({ ms }) => ms);
  });
}
