import type { Construct } from "constructs";
import { invalidSetting } from "../../../lambda/core/settings.js";

/** For each connected function, which construct has each variable name. */
const connections = new WeakMap<Construct, Map<string, Construct>>();

/** The roles of all brokers, which must stay clear of card data. */
export const brokerRoles = new WeakSet<object>();

/** Refuses a function whose variables cannot be set, and two constructs that would set the same one. */
export function claimVariable(caller: Construct, variable: string, owner: Construct, client: string): void {
  if (!("addEnvironment" in caller)) {
    const fix = "Connect the function itself where it is defined, or grant and set its variables by hand.";
    throw invalidSetting(
      `${caller.node.path} is imported, or an alias or version, so its variables cannot be set.`,
      fix,
    );
  }
  const taken = connections.get(caller) ?? new Map<string, Construct>();
  const other = taken.get(variable);
  if (other && other !== owner) {
    throw invalidSetting(
      `${caller.node.path} is already connected to ${other.node.path} under this name.`,
      `Use connect(fn, { name: "other" }) and new ${client}({ name: "other" }).`,
    );
  }
  connections.set(caller, taken.set(variable, owner));
}
