import { App } from "aws-cdk-lib";
import { D1BrokerError } from "../../../lambda/core/errors.js";
import { createAppStack } from "./app-stack.js";

try {
  createAppStack(new App());
} catch (error) {
  if (!(error instanceof D1BrokerError)) throw error;
  console.error(error.message);
  process.exit(1);
}
