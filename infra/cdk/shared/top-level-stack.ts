import { Stack } from "aws-cdk-lib";
import type { Construct } from "constructs";

/** The stack that is deployed by name: a construct's own, or the one that holds its nested stack. */
export function topLevelStack(scope: Construct): Stack {
  const stack = Stack.of(scope);
  return stack.nestedStackParent ? topLevelStack(stack.nestedStackParent) : stack;
}
