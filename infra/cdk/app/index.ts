import { App } from "aws-cdk-lib";
import { D1BrokerError } from "../../../lambda/core/errors.js";
import { createAppStack } from "./app-stack.js";
import { readContextFiles } from "./context-files.js";

try {
  createAppStack(new App(), readContextFiles());
} catch (error) {
  if (!(error instanceof D1BrokerError)) throw error;
  console.error(error.message);
  process.exit(1);
}
