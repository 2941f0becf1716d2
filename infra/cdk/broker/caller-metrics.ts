import { Stack, Token } from "aws-cdk-lib";
import type { ContainerDefinition } from "aws-cdk-lib/aws-ecs";
import { CfnManagedPolicy, CfnPolicy, CfnRole, CfnRolePolicy } from "aws-cdk-lib/aws-iam";
import type { CfnFunction, Function as LambdaFunction } from "aws-cdk-lib/aws-lambda";
import { CfnLogGroup } from "aws-cdk-lib/aws-logs";
import type { Construct } from "constructs";
import { isCrossEnv, knownToDiffer, warn } from "../shared/synth-checks.js";

function findLogGroup(caller: Construct, name: string | undefined): CfnLogGroup | undefined {
  const group = caller.node.root.node
    .findAll()
    .find((node) => name !== undefined && "logGroupName" in node && node.logGroupName === name)?.node.defaultChild;
  return CfnLogGroup.isCfnLogGroup(group) ? group : undefined;
}

function logGroupProblem(caller: Construct, name: string | undefined): string | undefined {
  const group = findLogGroup(caller, name);
  if (!group || !knownToDiffer(group.logGroupClass, "STANDARD")) return undefined;
  return `its log group has the class ${group.logGroupClass}, which makes no metrics. Use the class STANDARD.`;
}

/** True only if all the role's policies can be read here, and none of them has one of the actions. */
function lacksPermission({ role }: LambdaFunction, actions: RegExp): boolean {
  const resource = role?.node.defaultChild;
  if (!CfnRole.isCfnRole(resource)) return false;
  const stack = Stack.of(resource);
  const toJson = (value: unknown) => JSON.stringify(stack.resolve([value]));
  const attached = stack.node
    .findAll()
    .filter(
      (node) =>
        CfnPolicy.isCfnPolicy(node) || CfnManagedPolicy.isCfnManagedPolicy(node) || CfnRolePolicy.isCfnRolePolicy(node),
    )
    .filter((policy) => Stack.of(policy) === stack)
    .filter((policy) =>
      toJson("roleName" in policy ? policy.roleName : policy.roles).includes(stack.resolve(resource.logicalId)),
    );
  const documents = toJson([resource.policies, ...attached.map(({ policyDocument }) => policyDocument)]);
  // Of the managed policies, only Lambda's own are known here: they allow logs, and no KMS action.
  const managed = (stack.resolve(resource.managedPolicyArns) ?? []).map(toJson) as string[];
  const known = managed.filter((arn) => /AWSLambda(?:Basic|VPCAccess)ExecutionRole/.test(arn)).map(() => '"logs:');
  return (
    known.length === managed.length && !actions.test(documents + known.join()) && !/"Action":\[?"\*"/.test(documents)
  );
}

function functionProblem(caller: LambdaFunction): string | undefined {
  const { loggingConfig } = caller.node.defaultChild as CfnFunction;
  const { applicationLogLevel: level, logGroup } = (loggingConfig ?? {}) as CfnFunction.LoggingConfigProperty;
  if (level === "WARN" || level === "ERROR" || level === "FATAL") {
    return `its application log level is ${level}, and Lambda treats the metric lines as INFO. Set the level to INFO.`;
  }
  if (lacksPermission(caller, /"logs:/))
    return "its role may not write logs. Allow logs:CreateLogStream and logs:PutLogEvents.";
  if (findLogGroup(caller, logGroup)?.kmsKeyId && lacksPermission(caller, /"kms:(?:\*|GenerateDataKey)/)) {
    return "its role may not use its log group's key. Allow kms:GenerateDataKey and kms:Decrypt through CloudWatch Logs.";
  }
  return logGroupProblem(caller, logGroup);
}

function fireLensProblem(options: Record<string, string>, ownRegion: string): string | undefined {
  const { Name, name = Name, "@type": output = name, log_key: logKey, region } = options;
  // With no Name, the outputs are in a configuration file, which synthesis cannot read.
  if (!output || Token.isUnresolved(output)) return undefined;
  if (!/^cloudwatch/i.test(output)) return `FireLens sends its logs to ${output}. Send them to CloudWatch Logs too.`;
  if (knownToDiffer(region, ownRegion)) return `its logs go to ${region}. Use a log group in the broker's region.`;
  return logKey || options["@type"]
    ? undefined
    : 'FireLens wraps each line in its own JSON. Set the option log_key to "log".';
}

function containerProblem(caller: ContainerDefinition): string | undefined {
  const { logDriver, options = {} } = caller.logDriverConfig ?? {};
  if (!logDriver) return "it has no log driver. Use LogDrivers.awsLogs().";
  if (logDriver === "awsfirelens") return fireLensProblem(options, Stack.of(caller).region);
  if (knownToDiffer(logDriver, "awslogs")) return `its log driver is ${logDriver}. Use LogDrivers.awsLogs().`;
  if (options["awslogs-multiline-pattern"] || options["awslogs-datetime-format"]) {
    return "its log driver merges several lines into one event. Remove multilinePattern and datetimeFormat.";
  }
  if (knownToDiffer(options["awslogs-region"], Stack.of(caller).region)) {
    return `its logs go to ${options["awslogs-region"]}. Use a log group in the broker's region.`;
  }
  return logGroupProblem(caller, options["awslogs-group"]);
}

/** A caller's metrics are log lines in the embedded metric format. This warns if they cannot reach the broker's alarm. */
export function warnOfLostMetrics(broker: Construct, caller: LambdaFunction | ContainerDefinition): void {
  if (isCrossEnv(Stack.of(broker), Stack.of(caller))) {
    const message = "Its metrics go to its own account and region, where the broker's alarm does not see them.";
    warn(caller, "metricsElsewhere", message);
  }
  // Validation runs after aspects, which may change a log level or attach a policy.
  caller.node.addValidation({
    validate() {
      const problem = "taskDefinition" in caller ? containerProblem(caller) : functionProblem(caller);
      if (problem) warn(caller, "metricsLost", `The alarm CallsFailing cannot see this caller's calls: ${problem}`);
      return [];
    },
  });
}
