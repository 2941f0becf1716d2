import type { ContainerDefinition } from "aws-cdk-lib/aws-ecs";
import type { IGrantable } from "aws-cdk-lib/aws-iam";
import type { Function as LambdaFunction } from "aws-cdk-lib/aws-lambda";
import { Construct, type IConstruct } from "constructs";
import { invalidSetting } from "../../../lambda/core/settings.js";
import { isRecord } from "../../../lambda/core/untrusted-input.js";

/** What `connect` takes: a function, an ECS container, or the `D1Proxy` that has one. */
export type D1Caller = LambdaFunction | ContainerDefinition | { readonly container: ContainerDefinition };

/** A function or a container, as far as `connect` is concerned. */
export interface Caller {
  readonly construct: LambdaFunction | ContainerDefinition;
  /** The function, or the role of the container's task. */
  readonly grantee: IGrantable;
  /** Sets variables for `owner`, unless another construct has set one of them. `client` is the class that reads them. */
  setVariables(variables: Readonly<Record<string, string>>, owner: Construct, client: string): void;
}

/** For each connected function or container, which construct has each variable name. */
const connections = new WeakMap<Construct, Map<string, Construct>>();

export const SECOND_PROXY =
  "A proxy serves one identity. For a second, add another D1Proxy with its own port and name.";

/** The ARNs of all brokers' roles, which must stay clear of card data and of logins. */
export const brokerRoles = new Set<unknown>();

/** The containers that run a proxy, and the port of each. */
export const proxyPorts = new WeakMap<IConstruct, number>();

/** Refuses two constructs that would set one variable. `fix` says how to tell them apart. */
export function claimVariable(caller: Construct, variable: string, owner: Construct, fix: string): void {
  const taken = connections.get(caller) ?? new Map<string, Construct>();
  const other = taken.get(variable);
  if (other && other !== owner) {
    throw invalidSetting(`${caller.node.path} is already connected to ${other.node.path} under this name.`, fix);
  }
  connections.set(caller, taken.set(variable, owner));
}

function notConnectable(given: unknown, grantMethod: string): Error {
  const byHand = `Use ${grantMethod}(role), and set what variables() gives on whatever runs with that role.`;
  if (!Construct.isConstruct(given)) return invalidSetting("connect takes a function or a container.", byHand);
  const { path } = given.node;
  if ("functionArn" in given) {
    const reason = `${path} is imported, or an alias or version, so its variables cannot be set.`;
    return invalidSetting(reason, `Connect the function itself where it is defined. Or else: ${byHand}`);
  }
  if ("roleArn" in given) return invalidSetting(`${path} is a role, which has no variables.`, byHand);
  return invalidSetting(
    `${path} is neither a function nor a container.`,
    `For ECS, pass a container. Or else: ${byHand}`,
  );
}

/** Refuses whatever has no variables to set, and names the `grantMethod` that serves it. */
export function callerOf(given: D1Caller, grantMethod: string, name: string | undefined): Caller {
  const construct =
    isRecord(given) && "container" in given
      ? (given.container as ContainerDefinition)
      : (given as LambdaFunction | ContainerDefinition);
  if (!Construct.isConstruct(construct) || !("addEnvironment" in construct)) throw notConnectable(given, grantMethod);
  const isProxy = proxyPorts.has(construct);
  if (isProxy && name !== undefined) throw invalidSetting("The proxy reads no named variables.", SECOND_PROXY);
  return {
    construct,
    grantee: "taskDefinition" in construct ? construct.taskDefinition.taskRole : construct,
    setVariables(variables, owner, client) {
      const fix = isProxy ? SECOND_PROXY : `Use connect(fn, { name: "other" }) and new ${client}({ name: "other" }).`;
      for (const [variable, value] of Object.entries(variables)) {
        claimVariable(construct, variable, owner, fix);
        construct.addEnvironment(variable, value);
      }
    },
  };
}

/** The construct whose stack a grant lands in: the grantee, if it is one. */
export function scopeOf(grantee: IGrantable, otherwise: Construct): Construct {
  return (
    [grantee, grantee.grantPrincipal].find((one): one is typeof one & Construct => Construct.isConstruct(one)) ??
    otherwise
  );
}

/** Refuses a grantee that runs with a broker's role. `why` says what must not pass through the broker. */
export function refuseBroker(grantee: IGrantable, owner: Construct, why: string): void {
  const { grantPrincipal: principal } = grantee;
  if (!("roleArn" in principal && brokerRoles.has(principal.roleArn))) return;
  throw invalidSetting(
    `${scopeOf(grantee, owner).node.path} runs with a broker's role.`,
    `Connect the caller: ${why}.`,
  );
}
