// Simulates many clients and execution environments of the broker together, on a virtual clock.
import { ApiCall } from "../../lambda/client/call/api-call.js";
import { prepareRequest } from "../../lambda/client/call/api-request.js";
import { IdentityHolder } from "../../lambda/client/credentials/identity-holder.js";
import { TokenHolder } from "../../lambda/client/credentials/token-holder.js";
import { Semaphore } from "../../lambda/core/async/semaphore.js";
import { IdentitySource } from "../../lambda/core/identity/identity-source.js";
import { connectionError, createSimulation } from "./simulation.js";

/** The route that answers 401 to every token. */
export const BAD_ROUTE = "/always-401";

/**
 * Broker environments behind Lambda's routing, and clients made of the real client's parts, on a virtual clock.
 * `maxEnvironments: 1` queues invocations for one environment. `stray` is the share that go to any idle one, not the first.
 * With `bound`, D1 takes a token only with the certificate that it was got with. `faults.api` drops connections.
 */
export async function createFleet({
  maxEnvironments = Number.POSITIVE_INFINITY,
  stray = 0.1,
  bound = false,
  ...options
} = {}) {
  const simulation = await createSimulation(options);
  const { clock, random, faults, issued } = simulation;
  const fleet = { ...simulation, environments: [], coldStarts: 0, events: [], invoke, client };

  async function run(environment, event) {
    environment.busy = true;
    const startMs = clock.now();
    try {
      const reply = await environment.run(event);
      if (!event.action) environment.last = reply;
      fleet.onReply?.({ event, reply, environment });
      return reply;
    } catch (error) {
      fleet.onReply?.({ event, error, environment });
      throw error;
    } finally {
      environment.busy = false;
      fleet.longestInvocationMs = Math.max(fleet.longestInvocationMs ?? 0, clock.now() - startMs);
    }
  }

  async function invoke(event) {
    fleet.events.push(event);
    const fault = faults.invoke;
    await (fault === "hang" ? new Promise(() => {}) : clock.sleep(faults.invokeDelayMs ?? 10));
    if (fault) throw fault;
    const free = fleet.environments.filter(({ busy }) => !busy);
    let environment = random() < stray ? free[Math.floor(random() * free.length)] : free[0];
    if (!environment && fleet.environments.length < maxEnvironments) {
      environment = { run: simulation.environment() };
      fleet.environments.push(environment);
      fleet.coldStarts++;
    }
    return run(environment ?? fleet.environments[0], event);
  }

  function client({ maxConnections = 128, latencyMs = () => 50 } = {}) {
    const tokens = new TokenHolder(invoke, clock, 12_000);
    const identities = new IdentityHolder(new IdentitySource(simulation.readSecret, "d1-mtls", clock), clock, 12_000);
    const made = { tokens, sent: [], presented: [], fetch };
    const pool = {
      async send(identity, { path, headers, onSend }, signal) {
        const token = headers.authorization.slice("Bearer ".length);
        made.sent = [...made.sent.slice(-1), token];
        made.presented = [...made.presented.slice(-9), identity.versionId];
        onSend();
        await new Promise((resolve, reject) => {
          clock.after(latencyMs(), resolve);
          signal.addEventListener("abort", () => reject(signal.reason));
        });
        if (faults.api?.()) throw connectionError("close");
        const refusal = simulation.refusalOf(identity);
        if (refusal) return refusal;
        const isLive = issued.get(token) > clock.now() && !fleet.revoked.has(token);
        const accepted =
          path !== BAD_ROUTE && isLive && (!bound || simulation.boundTo.get(token) === identity.versionId);
        return { status: accepted ? 200 : 401, headers: {}, body: Buffer.alloc(0) };
      },
    };
    const parts = {
      tokens,
      identities,
      pool,
      semaphore: new Semaphore(clock, maxConnections, 1),
      clock,
      requestTimeoutMs: 30_000,
      callTimeoutMs: 42_000,
    };
    async function fetch(path = "/card", init = undefined) {
      return (await new ApiCall(parts, prepareRequest("https://d1.test", path, init), { sends: 0 }).run()).status;
    }
    return made;
  }

  return fleet;
}

/**
 * A token-endpoint outage that starts `phaseMs` after the first quarter of an hour. Four warm callers and a stream of
 * cold ones each call every 10 s. It gives the calls made during the outage and the minute after, and when each failed.
 */
export async function simulateOutage({ outageMs, phaseMs, fault, environments = 0, deployAfterMs = 0, ...options }) {
  const fleet = await createFleet(options);
  const { clock, faults, random, metrics } = fleet;
  fleet.environments.push(...Array.from({ length: environments }, () => ({ run: fleet.environment() })));
  const startMs = clock.now() + 900_000 + phaseMs;
  const endMs = startMs + outageMs + 60_000;
  const result = { calls: 0, failedAtMs: [], renewalFailedAtMs: [] };
  const pending = [];
  async function every(offsetMs, intervalMs, step) {
    for (await clock.sleep(offsetMs); clock.now() < endMs; await clock.sleep(intervalMs)) pending.push(step());
  }
  async function call(client) {
    const counted = clock.now() >= startMs;
    const status = await client.fetch().catch(() => 0);
    result.calls += Number(counted);
    if (status !== 200) result.failedAtMs.push(clock.now() - startMs);
  }
  async function outage() {
    await clock.sleep(startMs - clock.now());
    faults.d1 = fault;
    if (deployAfterMs) clock.after(deployAfterMs, () => fleet.environments.splice(0));
    await clock.sleep(outageMs);
    faults.d1 = undefined;
  }
  metrics.push = (name) => name === "RenewalFailures" && result.renewalFailedAtMs.push(clock.now() - startMs);
  const refresh = () => fleet.invoke({ action: "refresh" }).catch(() => {});
  const warm = Array.from({ length: 4 }, () => fleet.client());
  await clock.run(
    Promise.all([
      outage(),
      every(random() * 120_000, 120_000, refresh),
      ...warm.map((client) => every(random() * 10_000, 10_000, () => call(client))),
      every(random() * 10_000, 10_000, () => call(fleet.client())),
    ]).then(() => Promise.all(pending)),
  );
  return result;
}
