import { cpus } from "node:os";
import { cold, soak, warm } from "./broker.mjs";
import { burst } from "./burst.mjs";
import { caller, job, mint } from "./caller.mjs";
import { client } from "./client.mjs";
import { fleet } from "./fleet.mjs";
import { metrics } from "./metrics.mjs";
import { network } from "./network.mjs";
import { outages } from "./outages.mjs";
import { overload } from "./overload.mjs";
import { proxy, proxySoak } from "./proxy.mjs";
import { proxyFunction } from "./proxy-function.mjs";
import { proxyMemory, proxyStart } from "./proxy-limits.mjs";
import { reader } from "./reader.mjs";

const parts = {
  job,
  network,
  mint,
  metrics,
  caller,
  burst,
  overload,
  cold,
  warm,
  soak,
  client,
  fleet,
  outages,
  reader,
  proxy,
  "proxy-start": proxyStart,
  "proxy-memory": proxyMemory,
  "proxy-function": proxyFunction,
  "proxy-soak": proxySoak,
};
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts);
if (!chosen.every((name) => name in parts)) throw new Error(`Choose from: ${Object.keys(parts).join(", ")}.`);

console.log(`Node.js ${process.version}, ${cpus().length} x ${cpus()[0].model}. Medians, with quartiles in brackets.`);
for (const name of chosen) await parts[name]();
