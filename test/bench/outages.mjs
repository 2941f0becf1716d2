import { simulateOutage } from "../support/fleet.js";

const RUNS = 30;
const FLEETS = {
  "one environment": { maxEnvironments: 1 },
  "four environments, chosen at random": { environments: 4, stray: 1 },
  "a deploy one minute in": { deployAfterMs: 60_000 },
};
const SETUPS = Object.entries(FLEETS).flatMap(([name, fleet]) => [
  [name, fleet],
  ["  with sharedCache", { ...fleet, shared: true }],
]);

export async function outages() {
  console.log(
    `\nCalls that succeed during a hanging token endpoint and the minute after, over ${RUNS} starting moments`,
  );
  for (const [name, setup] of SETUPS) {
    const shares = [];
    for (const minutes of [5, 10, 14]) {
      let calls = 0;
      let failed = 0;
      for (let seed = 0; seed < RUNS; seed++) {
        const result = await simulateOutage({
          ...setup,
          seed,
          fault: "hang",
          outageMs: minutes * 60_000,
          phaseMs: seed * 16_000,
        });
        calls += result.calls;
        failed += result.failedAtMs.length;
      }
      shares.push(`${minutes} min: ${(100 * (1 - failed / calls)).toFixed(1)}%`);
    }
    console.log(`  ${name.padEnd(38)}${shares.join(", ")}`);
  }
}
