import { Validations } from "aws-cdk-lib";
import { Architecture, Code, type FunctionOptions, Function as LambdaFunction, Runtime } from "aws-cdk-lib/aws-lambda";
import type { Construct } from "constructs";
import { builtFolder } from "./built-folder.js";

/** A function from one of the package's prebuilt bundles, so that synthesis needs neither esbuild nor Docker. */
export function createBuiltFunction(
  scope: Construct,
  bundle: "broker" | "example" | "proxy-function",
  options: FunctionOptions,
): LambdaFunction {
  const created = new LambdaFunction(scope, "Function", {
    ...options,
    // index.cjs is the same function in one file, which starts more slowly.
    code: Code.fromAsset(builtFolder(scope, bundle), { exclude: ["index.cjs"] }),
    handler: "index.handler",
    runtime: Runtime.NODEJS_24_X,
    architecture: Architecture.ARM_64,
  });
  Validations.of(created).acknowledge({
    id: "AwsSolutions-L1",
    reason:
      "The bundle is built and tested for Node.js 24, and moves to a later runtime with a release of the package.",
  });
  return created;
}
