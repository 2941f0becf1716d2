import { controlsOf } from "../../infra/emulator/controls.js";
import { startServices } from "../../infra/emulator/services.js";
import { startDynalite } from "../support/dynalite.mjs";

/** Ten at a time: a hundred processes that compete for this machine's cores would run into their own timeouts. */
const AT_ONCE = 10;

async function exchangesInAnHour(size, shared) {
  const table = await startDynalite();
  const services = await startServices({ brokerVariables: shared ? table.variables : {} });
  const environments = Array.from({ length: size }, () => services.broker.startEnvironment());
  await Promise.all(environments.map(({ ready }) => ready));
  async function invoke(environment, event) {
    const { failed, payload } = await environment.invoke(JSON.stringify(event), 10_000, () => services.time.offsetMs);
    if (failed) throw new Error(payload);
  }

  const startMs = Date.now();
  for (let second = 0; second < 3600; second += 30) {
    services.time.offsetMs = startMs + second * 1000 - Date.now();
    if (second > 0 && second % 120 === 0) await invoke(environments[0], { action: "refresh" });
    for (let first = 0; first < size; first += AT_ONCE) {
      await Promise.all(environments.slice(first, first + AT_ONCE).map((environment) => invoke(environment, {})));
    }
  }
  await Promise.all([controlsOf(services).close(), table.close()]);
  return services.d1.exchanges;
}

export async function fleet() {
  console.log("\nExchanges in an hour: every environment called every 30 s, the schedule reaching one of them");
  for (const size of [1, 10, 100]) {
    const alone = await exchangesInAnHour(size, false);
    const shared = await exchangesInAnHour(size, true);
    console.log(`  ${String(size).padStart(3)} environments: ${alone} without the shared cache, ${shared} with it`);
  }
}
