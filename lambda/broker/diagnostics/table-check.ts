import type { Check } from "../../core/protocol.js";
import type { SharedCache } from "../cache/table/shared-cache.js";
import type { Call } from "../shared/call.js";

/** Checks the shared cache. Without a table there is no check. */
export async function checkTable(shared: SharedCache | undefined, call: Call): Promise<Check[]> {
  if (!shared) return [];
  const reason = await shared.probe(call);
  if (!reason) return [{ name: "table", status: "ok", detail: "The broker can read and write the shared cache." }];
  const detail = `The broker cannot use the shared cache: ${reason.replace(/\.$/, "")}. Card calls continue without it, but a broker that starts during an outage of D1 has no token.`;
  const fix =
    "Check that the table exists, that its policy and any KMS key allow the broker's role GetItem and PutItem, and that any VPC has a route to DynamoDB.";
  return [{ name: "table", status: "failed", detail, fix }];
}
