import { networkInterfaces } from "node:os";
import { describe, expect, test } from "vitest";
import { runProgram } from "../support/cli.js";
import { slowBy, startFront } from "../support/network.js";
import { startStack } from "../support/stack.js";

const CONDITIONS = {
  "a first address that refuses": { addresses: ["127.0.0.2", "127.0.0.1"] },
  "a first address that is silent": { addresses: ["127.0.0.2", "127.0.0.1"], silent: "127.0.0.2" },
  "IPv6 that refuses, then IPv4": { addresses: ["::1", "127.0.0.1"] },
  "IPv6 that is silent, then IPv4": { addresses: ["::1", "127.0.0.1"], silent: "::1" },
  "two IPv4 addresses that fail, and IPv6": { addresses: ["127.0.0.2", "127.0.0.3", "::1"], silent: "127.0.0.2" },
  "only addresses that refuse": { addresses: ["127.0.0.2", "127.0.0.3"], live: "127.0.0.1", error: "ECONNREFUSED" },
  "a name that does not resolve": { addresses: [], error: "ENOTFOUND" },
  "a front that takes 3.6 s": { before: slowBy(3600) },
  "a burst": { calls: 1200 },
  "a burst at a slow front": { calls: 1200, before: slowBy(1800) },
};

const hasIpv6 = Object.values(networkInterfaces()).some((all) => all.some(({ address }) => address === "::1"));
const POSSIBLE = Object.entries(CONDITIONS).filter(([name]) => hasIpv6 || !name.includes("IPv6"));

/** Makes the calls in a process of its own, with Lambda's limit on descriptors. */
async function callBy(way, calls, env) {
  const command = [process.execPath, "test/support/network-caller.mjs", way, String(calls)];
  const { code, stdout, stderr } = await runProgram("bash", ["-c", 'ulimit -n 1024 && "$@"', "-", ...command], { env });
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

// Only Linux has all of 127.0.0.0/8 on loopback.
describe.runIf(process.platform === "linux")(
  "whatever undici gets through, so do client, broker and short path",
  () => {
    test.each(POSSIBLE)("%s", async (_, { calls = 1, error, ...condition }) => {
      const [{ servers, emulator, secret, invoke }, other] = await Promise.all([startStack(), startStack()]);
      await invoke();
      const { cert, key, serverCa: ca } = JSON.parse([...secret.versions.values()][0]);
      const ports = [servers.d1Listener.port, servers.d1Listener.port, other.servers.d1Listener.port];
      const [judge, client, broker, aws] = await Promise.all(
        [...ports, servers.awsListener.port].map((port) => startFront(port, condition)),
      );
      const toD1 = ({ variables, origin }) => ({ ...variables, D1_BASE_URL: origin });
      const toAws = { ...aws.variables, AWS_ENDPOINT_URL: aws.origin.replace("https", "http") };
      await other.redeploy(toD1(broker));

      const outcomes = await Promise.all([
        callBy("undici", calls, { ...toD1(judge), IDENTITY: JSON.stringify({ cert, key, ca }) }),
        callBy("client", calls, { ...emulator.env, ...toD1(client) }),
        callBy("short path", calls, { ...emulator.env, ...toAws }),
        callBy("short path", calls, other.emulator.env),
      ]);
      expect(outcomes).toEqual(outcomes.map(() => ({ [error ?? "answered"]: calls })));
      if (calls === 1) return;
      expect(client.opened).toBeLessThanOrEqual(judge.opened);
      expect(aws.opened).toBe(1);
      expect(other.emulator.counts.signatures).toBe(1);
    });
  },
);
