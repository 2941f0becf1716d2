import { PhysicalName } from "aws-cdk-lib";
import type { ISecurityGroup, IVpc, SubnetSelection } from "aws-cdk-lib/aws-ec2";
import type { IRole } from "aws-cdk-lib/aws-iam";
import type { FunctionOptions, Function as LambdaFunction } from "aws-cdk-lib/aws-lambda";
import type { Construct } from "constructs";
import { createBuiltFunction } from "./built-function.js";
import { createNetworkPolicy } from "./function-role.js";
import { NO_ASYNC_RETRIES } from "./grant-invoke.js";

/** The props that `D1TokenBroker` and `D1ProxyFunction` both pass on to their function. */
interface ServiceFunctionProps {
  readonly memorySize?: number;
  readonly vpc?: IVpc;
  readonly vpcSubnets?: SubnetSelection;
  readonly securityGroups?: readonly ISecurityGroup[];
}

/** Creates a function that other functions invoke, in the user's VPC if there is one. */
export function createServiceFunction(
  scope: Construct,
  bundle: "broker" | "proxy-function",
  { memorySize, vpc, vpcSubnets, securityGroups }: ServiceFunctionProps,
  options: FunctionOptions & { readonly role: IRole },
): LambdaFunction {
  const networkPolicy = vpc && createNetworkPolicy(options.role);
  const created = createBuiltFunction(scope, bundle, {
    ...options,
    ...NO_ASYNC_RETRIES,
    // Named only if a stack in another account or region refers to it.
    functionName: PhysicalName.GENERATE_IF_NEEDED,
    memorySize: memorySize ?? 1024,
    vpc,
    vpcSubnets,
    securityGroups: securityGroups && [...securityGroups],
  });
  // This delays deleting the policy until the security group is gone, and with it the network interfaces.
  if (networkPolicy) created.node.tryFindChild("SecurityGroup")?.node.addDependency(networkPolicy);
  return created;
}
