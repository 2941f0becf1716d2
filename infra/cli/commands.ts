import { type Command, Option } from "commander";
import { asBrokerError } from "../../lambda/core/errors.js";
import type { DeploymentOptions } from "./deployment.js";
import { withPasteHint } from "./pasted-input.js";
import { errorReport, type OutputOptions, printReport, type Report } from "./report.js";

/** The options of a command that acts on a deployed broker. */
export type Options<T = unknown> = T & DeploymentOptions & OutputOptions;

/** Runs a command, and prints its report or its error. An error never goes to --out, so it replaces no good file. */
export async function run(options: OutputOptions, work: () => Promise<Report | undefined>): Promise<void> {
  try {
    const report = await work();
    if (report) printReport(report, options);
  } catch (error) {
    const hinted = withPasteHint(asBrokerError(error, "request"), process.argv.slice(2));
    printReport(errorReport(hinted), { json: options.json });
  }
}

export function command(parent: Command, name: string, description: string, example: string): Command {
  return parent
    .command(name)
    .description(description)
    .option("--json", "print the result, or the error, as JSON")
    .addHelpText("after", `\nExample:\n  d1-token-broker ${example}`);
}

export function awsCommand(parent: Command, name: string, description: string, example: string): Command {
  return command(parent, name, description, example)
    .option("--region <region>", "the AWS region (default: the ARN's, AWS_REGION, or the profile's)")
    .option("--profile <name>", "the AWS profile (default: AWS_PROFILE)");
}

export function brokerCommand(parent: Command, name: string, description: string, example: string): Command {
  const functionOption = new Option("--function <name>", "the broker's name or ARN, from the stack's outputs");
  return awsCommand(parent, name, description, example).addOption(
    functionOption.env("D1_BROKER_FUNCTION").makeOptionMandatory(),
  );
}

export function outOption(): Option {
  return new Option("--out <file>", "write the result to a file, as UTF-8");
}
