import { withServices } from "./broker.mjs";
import { coldStarts } from "./caller.mjs";
import { report } from "./statistics.mjs";

export function proxyFunction() {
  return withServices(20, async (start, { broker, faults, callerVariables, lambda }) => {
    await broker.invoke("{}");
    callerVariables.D1_PROXY_ALLOW = JSON.stringify([
      "GET /banking/*/issuers/*/cards/*",
      "GET /banking/v2/issuers/*/cards/*/credentials",
      "POST /_proxy/decrypt",
    ]);
    const cold = await coldStarts(start, { function: "test/bench/job-function.mjs", plain: "job-plain" });
    report("Cold proxy function: load, fetch a card's credentials and decrypt them, ms", cold, "plain", ({ ms }) => ms);

    faults.clear();
    lambda.createFunction({
      name: "proxy",
      directory: "dist/proxy-function",
      handler: "index.handler",
      timeoutMs: 20_000,
      variables: callerVariables,
    });
    const warm = await start("test/bench/warm-function.mjs");
    const { reply } = await warm.run(1).finally(warm.stop);
    report("Warm call with no added delay, microseconds", reply.results, "D1Client.fetch");
  });
}
