import { Annotations, Token } from "aws-cdk-lib";
import type { Construct } from "constructs";
import { invalidSetting } from "../../../lambda/core/settings.js";

/** Whether two accounts, or two regions, are known at synthesis to differ. */
export function differs(a: string | undefined, b: string | undefined): boolean {
  return a !== undefined && b !== undefined && !Token.isUnresolved(a) && !Token.isUnresolved(b) && a !== b;
}

/** A token, or what a lookup gives on the first pass. Refusing that placeholder would keep the lookup from running. */
export function isKnownLater(value: unknown): boolean {
  return Token.isUnresolved(value) || (typeof value === "string" && value.startsWith("dummy-value-for-"));
}

/** Checks an optional value, unless it is only known later. The function checks it again then. */
export function checkKnown(
  name: string,
  value: string | undefined,
  check: (name: string, value: string) => unknown,
): void {
  if (value !== undefined && !isKnownLater(value)) check(name, value);
}

/** Checks an optional whole number in the same way. */
export function checkCount(name: string, value: number | undefined, min: number, max: number): void {
  if (value === undefined || Token.isUnresolved(value) || (Number.isInteger(value) && value >= min && value <= max))
    return;
  throw invalidSetting(`${name} cannot be ${value}.`, `Set it to a whole number from ${min} to ${max}.`);
}

/** For what the construct cannot see to itself. `id` lets a user acknowledge it. */
export function warn(scope: Construct, id: string, message: string): void {
  Annotations.of(scope).addWarningV2(`d1-token-broker:${id}`, message);
}
