import type { ContainerDefinition } from "aws-cdk-lib/aws-ecs";
import { warn, whenSynthesized } from "../shared/synth-checks.js";

/** A secret has no value. A CDK token stays in the text, so the known part of a list can still be read. */
type Variable = { readonly name: string; readonly value?: string };

/** The variables that libraries apply to an http:// URL. HTTPS_PROXY is not among them. */
const PROXY_VARIABLE = /^(?:http|all)_proxy$/i;

/** Many libraries match neither "localhost" nor a CIDR range against 127.0.0.1. */
function exemptsLoopback({ value = "" }: Variable): boolean {
  return value === "*" || value.split(",").some((host) => host.trim() === "127.0.0.1");
}

function findProblem(caller: ContainerDefinition): string | undefined {
  const { environment, secrets } = caller.renderContainerDefinition();
  const variables = [environment ?? [], secrets ?? []].flat() as Variable[];
  const proxy = variables.find(({ name, value }) => PROXY_VARIABLE.test(name) && value !== "");
  if (!proxy) return undefined;
  // Libraries differ in which spelling they prefer, so each one that is set must have the address.
  const lists = variables.filter(({ name }) => /^no_proxy$/i.test(name));
  const lacking = lists.length ? lists.filter((list) => !exemptsLoopback(list)).map(({ name }) => name) : ["NO_PROXY"];
  if (!lacking.length) return undefined;
  return (
    `${proxy.name} is set, so this container may send card numbers and the D1 proxy's token to that proxy in the clear. ` +
    `Add 127.0.0.1 to ${lacking.join(" and ")} ("localhost" is not enough), and make the code bypass HTTP proxies.`
  );
}

/** Warns if a caller's calls to the sidecar may go to an HTTP proxy. It cannot see an image's or a file's variables. */
export function warnOfHttpProxy(caller: ContainerDefinition): void {
  // Validation runs after aspects, which is how many companies add these variables.
  whenSynthesized(caller, () => {
    const problem = findProblem(caller);
    if (problem) warn(caller, "loopbackViaHttpProxy", problem);
  });
}
