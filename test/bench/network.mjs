// The usual call in production: a warm caller after a pause, with D1 across the internet. It needs SIGSTOP.
import { setTimeout as delay } from "node:timers/promises";
import { withServices } from "./broker.mjs";
import { bundleOf } from "./caller.mjs";
import { ROUND_TRIP_MS, startDistantServices } from "./distant-services.mjs";
import { OWN_WORK_MS } from "./own-work.mjs";
import { startProxy } from "./proxy-limits.mjs";
import { interleave, median, report } from "./statistics.mjs";

const ROUNDS = 15;
const PAUSE_MS = 6000;
const WARM_UP_CALLS = 20;

/** A thawed process gets this long to run its overdue timers, which would otherwise race with the call. */
const THAW_MS = 5;

const FUNCTION = "test/bench/job-function.mjs";
const ALLOW = {
  D1_PROXY_ALLOW: JSON.stringify(["GET /banking/v2/issuers/*/cards/*/credentials", "POST /_proxy/decrypt"]),
};
const LONG_IDLE = { D1_IDLE_TIMEOUT_MS: "50000" };

const CONTENDERS = {
  floor: { file: "job-floor-warm" },
  plain: { file: "job-plain-warm" },
  classes: { file: "job-client" },
  "classes, idle 50 s": { file: "job-client", variables: LONG_IDLE },
  "proxy function": { file: FUNCTION, variables: ALLOW },
  "proxy function, idle 50 s": { file: FUNCTION, variables: { ...ALLOW, ...LONG_IDLE } },
  sidecar: { file: "job-sidecar", hasSidecar: true },
  "sidecar, idle 50 s": { file: "job-sidecar", hasSidecar: true, variables: LONG_IDLE },
  "plain, TLS 1.2": { file: "job-plain-warm", tls: "TLSv1.2" },
  "classes, TLS 1.2": { file: "job-client", tls: "TLSv1.2" },
  "floor, own work": { file: "job-floor-warm", prepares: true },
  "plain, own work": { file: "job-plain-warm", prepares: true },
  "warmUp()": { file: "job-warm-up", prepares: true },
  "warmUp(), TLS 1.2": { file: "job-warm-up", prepares: true, tls: "TLSv1.2" },
  "plain mint": { file: "mint-plain" },
  D1LoginTokens: { file: "mint-client" },
};

/** Starts a warm contender. Unless it calls a sidecar, it is frozen whenever it is not being timed. */
async function startContender({ start, services, addRoute }, { file, variables, tls, hasSidecar, prepares }) {
  const route = await addRoute(tls);
  const routed = { ...route.variables, ...variables };
  const sidecar = hasSidecar && (await startProxy(services, { variables: { ...routed, D1_METRICS: "false" } }));
  const caller = await start(bundleOf(file), { variables: sidecar ? sidecar.callerEnv : routed });
  // A frozen process cannot notice that the benchmark has ended.
  const kill = () => {
    caller.child.kill("SIGKILL");
    if (sidecar) sidecar.child.kill("SIGKILL");
  };
  const freeze = () => {
    if (!sidecar) caller.child.kill("SIGSTOP");
  };

  async function time() {
    caller.child.kill("SIGCONT");
    await delay(THAW_MS);
    route.takeRoundTrips();
    const preparedMs = prepares ? (await caller.prepare()).ms : 0;
    const before = route.takeRoundTrips();
    const { ms } = await caller.run(1);
    const after = route.takeRoundTrips();
    freeze();
    const total = { ms: preparedMs + ms, d1: before.d1 + after.d1, aws: before.aws + after.aws };
    return { ms, ...after, total };
  }
  return { time, kill, warmUp: () => caller.run(WARM_UP_CALLS).then(freeze) };
}

/** Prints the times and round trips of some contenders. */
function reportTrips(title, results, references, others, pick = (sample) => sample) {
  const chosen = Object.fromEntries([...references, ...others].map((name) => [name, results[name].map(pick)]));
  const trips = (samples, service) => median(samples.map((sample) => sample[service]));
  const note = (samples) => `round trips: D1 ${trips(samples, "d1")}, AWS ${trips(samples, "aws")}`;
  report(title, chosen, references, ({ ms }) => ms, note);
}

async function afterPause(parts) {
  const running = new Map();
  const killAll = () => {
    for (const { kill } of running.values()) kill();
  };
  process.once("exit", killAll);
  for (const [name, contender] of Object.entries(CONTENDERS)) running.set(name, await startContender(parts, contender));
  await Promise.all([...running.values()].map(({ warmUp }) => warmUp()));
  const timers = Object.fromEntries([...running].map(([name, { time }]) => [name, time]));
  const results = await interleave(ROUNDS, timers, () => delay(PAUSE_MS));
  killAll();

  const ways = ["classes", "proxy function", "sidecar"].flatMap((name) => [name, `${name}, idle 50 s`]);
  const pause = `after a pause of ${PAUSE_MS / 1000} s`;
  reportTrips(`Fetch and decrypt a CVV ${pause}, with D1 on TLS 1.3, ms`, results, ["plain", "floor"], ways);
  reportTrips("With D1 on TLS 1.2, ms", results, ["plain, TLS 1.2", "floor"], ["classes, TLS 1.2"]);
  const references = ["plain, own work", "floor, own work"];
  const warmUps = ["warmUp()", "warmUp(), TLS 1.2"];
  reportTrips(`What follows warmUp() beside ${OWN_WORK_MS} ms of own work, ms`, results, references, warmUps);
  reportTrips("The same with warmUp() and that work, ms", results, references, warmUps, ({ total }) => total);
  reportTrips(`Mint a login token ${pause}, ms`, results, ["plain mint"], ["D1LoginTokens"]);
}

async function coldJob({ start, addRoute }) {
  const route = await addRoute();
  const cold = (file) => async () => {
    const caller = await start(bundleOf(file), { variables: route.variables });
    route.takeRoundTrips();
    const { ms } = await caller.run(1);
    const trips = route.takeRoundTrips();
    await caller.stop();
    return { ms, ...trips };
  };
  const contenders = { classes: cold("job-client"), plain: cold("job-plain"), floor: cold("job-floor") };
  const results = await interleave(ROUNDS, contenders);
  reportTrips("Cold job: load, fetch and decrypt a CVV, ms", results, ["plain", "floor"], ["classes"]);
}

export function network() {
  return withServices(0, async (start, services) => {
    await services.broker.invoke("{}");
    const { addRoute, close } = await startDistantServices(services);
    console.log(`\nA round trip takes ${ROUND_TRIP_MS.d1} ms to D1, and ${ROUND_TRIP_MS.aws} ms to AWS.`);
    await afterPause({ start, services, addRoute });
    await coldJob({ start, addRoute });
    await close();
  });
}
