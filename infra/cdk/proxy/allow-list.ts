import { Stack } from "aws-cdk-lib";
import type { ContainerDefinition } from "aws-cdk-lib/aws-ecs";
import type { CfnFunction, Function as LambdaFunction } from "aws-cdk-lib/aws-lambda";
import { parseAllowList, ROUTE_CONNECTIONS, ROUTE_VARIABLES } from "../../../lambda/core/allow-list.js";

/** Sets D1_PROXY_ALLOW. Synthesis fails for a pattern that can match nothing, or whose broker or key is not connected. */
export function setAllowList(proxy: LambdaFunction | ContainerDefinition, allow: readonly string[]): void {
  const patterns = parseAllowList("allow", allow);
  proxy.addEnvironment("D1_PROXY_ALLOW", JSON.stringify(patterns.map(({ text }) => text)));
  proxy.node.addValidation({
    validate() {
      const isContainer = "taskDefinition" in proxy;
      if (isContainer && proxy.environmentFiles?.length) return [];
      const settings = isContainer
        ? proxy.renderContainerDefinition()
        : (proxy.node.defaultChild as CfnFunction).environment;
      const json = JSON.stringify(Stack.of(proxy).resolve(settings));
      return patterns
        .filter(({ route }) => !json.includes(`"${ROUTE_VARIABLES[route]}"`))
        .map(({ text, route }) => `allow has "${text}", which is not connected. Call ${ROUTE_CONNECTIONS[route]}.`);
    },
  });
}
