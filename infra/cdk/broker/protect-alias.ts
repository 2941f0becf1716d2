import { ReferenceStrength, Stack } from "aws-cdk-lib";
import type { Alias } from "aws-cdk-lib/aws-lambda";
import type { Construct } from "constructs";
import { warn } from "../shared/synth-checks.js";
import { topLevelStack } from "../shared/top-level-stack.js";

const STRENGTH_FLAG = "@aws-cdk/core:defaultCrossStackReferences";

/**
 * Keeps a caller's reference to the alias strong in an app whose references are weak, so that CloudFormation refuses to
 * delete an alias that is still invoked. Keys and the secret need no such care, because they are retained.
 */
export function protectAlias(alias: Alias, caller: Construct): void {
  const producer = topLevelStack(alias);
  const consumer = topLevelStack(caller);
  const isWeak = (caller.node.tryGetContext(STRENGTH_FLAG) ?? "strong") !== "strong";
  // Across regions a strong reference takes custom resources, and across accounts there is none.
  const canImport = consumer !== producer && consumer.environment === producer.environment;
  if (!isWeak || !canImport) return;

  // Older releases of CDK lack the method, and CDK does not pass a strength on through a nested stack's outputs.
  const canBeStrong = typeof alias.applyCrossStackReferenceStrength === "function" && !Stack.of(alias).nested;
  if (canBeStrong) {
    alias.applyCrossStackReferenceStrength(ReferenceStrength.STRONG);
    return;
  }
  const message = `${caller.node.path} has a weak reference to the broker's alias, so CloudFormation would delete the alias while it is in use. Deploy this stack first, before you remove provisionedConcurrency from the broker's.`;
  warn(caller, "aliasNotProtected", message);
}
