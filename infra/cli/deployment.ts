import { KMSClient } from "@aws-sdk/client-kms";
import { GetFunctionConfigurationCommand, LambdaClient } from "@aws-sdk/client-lambda";
import { SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { lambdaInvoker } from "../../lambda/client/credentials/invoke-broker.js";
import { type AwsService, classifyAwsFailure } from "../../lambda/core/aws/failure.js";
import { regionOf } from "../../lambda/core/aws/sdk-options.js";
import { amend, asBrokerError, D1BrokerError } from "../../lambda/core/errors.js";
import { type BrokerSettings, parseBrokerSettings } from "../../lambda/core/settings/broker.js";
import { checkFunctionName, invalidSetting } from "../../lambda/core/settings/checks.js";
import type { Variables } from "../../lambda/core/settings/variables.js";
import { connectionOptions } from "./aws-connection.js";

export interface AccountOptions {
  readonly region?: string;
  readonly profile?: string;
}

export interface DeploymentOptions extends AccountOptions {
  readonly function: string;
}

/** SDK clients for an account. One for a resource is in that resource's region. */
export interface Account {
  readonly lambda: LambdaClient;
  kms(keyArn: string): KMSClient;
  secretsManager(secretId: string): SecretsManagerClient;
}

/** A deployed broker. */
export interface Deployment extends Account {
  readonly functionName: string;
}

export const INVOKE_TIMEOUT_MS = 30_000;

/** Explains a failed AWS call to an operator, whose usual trouble is credentials, permissions or the region. */
export function awsFailure(service: AwsService, operation: string, resource: string, error: unknown): D1BrokerError {
  const fields = classifyAwsFailure(service, error);
  const action = `${service === "keyAgreement" ? "kms" : service}:${operation}`;
  const defaultFix = fields.retryable
    ? "Check your network, and try again."
    : `Check --region and --profile, that it exists and is enabled, and that you may call ${action}.`;
  return new D1BrokerError({
    ...fields,
    reason: `${action} on ${resource} failed (${fields.upstreamError}).`,
    fix: fields.fix ?? defaultFix,
  });
}

function noCredentials(error: unknown): D1BrokerError {
  if (error instanceof D1BrokerError) return error;
  const { upstreamError, fix } = classifyAwsFailure("lambda", error);
  if (upstreamError === "CredentialsProviderError") {
    return invalidSetting(
      "No AWS credentials were found.",
      "Pass --profile or set AWS_PROFILE; for SSO, run `aws sso login`.",
    );
  }
  const reason = `The profile's AWS credentials could not be obtained (${upstreamError}).`;
  return invalidSetting(reason, fix ?? "Check the profile's role, any MFA code, and your network.");
}

/** Finds region and credentials as the AWS CLI does. `resource` brings its own region if it is an ARN. */
export async function openAccount(options: AccountOptions, resource: string): Promise<Account> {
  const { AWS_REGION, AWS_DEFAULT_REGION } = process.env;
  // The AWS CLI reads AWS_DEFAULT_REGION; the JavaScript SDK does not.
  const region = options.region?.trim() || regionOf(resource) || AWS_REGION || AWS_DEFAULT_REGION;
  const config = { ...(await connectionOptions(options.profile)), ...(region && { region }) };
  const lambda = new LambdaClient(config);
  const ownRegion = await lambda.config.region().catch(() => {
    throw invalidSetting("No valid AWS region is set.", "Pass --region, set AWS_REGION, or give the profile a region.");
  });
  await lambda.config.credentials().catch((error: unknown) => {
    throw noCredentials(error);
  });
  // One provider for all, so that a credential process or MFA prompt runs once.
  const configFor = (arn: string) => ({
    ...config,
    credentials: lambda.config.credentials,
    region: regionOf(arn) ?? ownRegion,
  });
  return {
    lambda,
    kms: (arn) => new KMSClient(configFor(arn)),
    secretsManager: (id) => new SecretsManagerClient(configFor(id)),
  };
}

export async function openDeployment(options: DeploymentOptions): Promise<Deployment> {
  const functionName = checkFunctionName("--function", options.function.trim());
  return { ...(await openAccount(options, functionName)), functionName };
}

export function invokeBroker({ lambda, functionName }: Deployment, event: object): Promise<unknown> {
  return lambdaInvoker(lambda, functionName)(event, AbortSignal.timeout(INVOKE_TIMEOUT_MS));
}

export async function readVariables({ lambda, functionName }: Deployment): Promise<Variables> {
  const { Environment } = await lambda
    .send(new GetFunctionConfigurationCommand({ FunctionName: functionName }))
    .catch((error: unknown) => {
      throw awsFailure("lambda", "GetFunctionConfiguration", functionName, error);
    });
  if (Environment?.Error) {
    throw invalidSetting(
      `The settings of ${functionName} could not be decrypted.`,
      "Ask for kms:Decrypt on the function's own key.",
    );
  }
  return Environment?.Variables ?? {};
}

/** The deployed function's own settings, so that a command cannot act on another key or secret than it does. */
export async function readSettings(deployment: Deployment): Promise<BrokerSettings> {
  const variables = await readVariables(deployment);
  try {
    return parseBrokerSettings(variables);
  } catch (thrown) {
    const error = asBrokerError(thrown, "settings");
    throw amend(error, {
      reason: `${deployment.functionName} is not a working broker: ${error.reason}`,
      fix: `Check --function. ${error.fix}`,
    });
  }
}
