// By way of the index, these two modules are loaded only by an app that uses them.
import {
  aws_ecr_assets as assets,
  Duration,
  aws_ecs as ecs,
  RemovalPolicy,
  Stack,
  Tokenization,
  Validations,
} from "aws-cdk-lib";
import { LogGroup, RetentionDays } from "aws-cdk-lib/aws-logs";
import { type ISecret, Secret } from "aws-cdk-lib/aws-secretsmanager";
import { Construct } from "constructs";
import { DEFAULT_PROXY_PORT, MAX_PROXY_CALL_MS } from "../../../lambda/core/proxy-contract.js";
import { invalidSetting, MAX_PORT } from "../../../lambda/core/settings.js";
import { builtFolder } from "../shared/built-folder.js";
import { checkCount } from "../shared/environment.js";

/** Properties of `D1Proxy`. */
export interface D1ProxyProps {
  /** The task that gets the proxy. Its containers must share 127.0.0.1, as in the network mode awsvpc. */
  readonly taskDefinition: ecs.TaskDefinition;
  /** The task's containers that call the proxy. Each gets its address and token, and starts once it is healthy. */
  readonly callers: readonly ecs.ContainerDefinition[];
  /**
   * An image of your own, whose entry point runs `node /app/index.mjs` and which works as the user 1000.
   * @default one built from the package's Dockerfile, which needs Docker at deployment
   */
  readonly image?: ecs.ContainerImage;
  /** @default 8471 */
  readonly port?: number;
  /** @default a new log group, which keeps its entries for one year */
  readonly logging?: ecs.LogDriver;
  /** @default 256 */
  readonly memoryReservationMiB?: number;
}

const STOP_SLACK_MS = 5000;

function checkTask({ taskDefinition: task, callers }: D1ProxyProps): ecs.CfnTaskDefinition {
  const resource = task?.node.defaultChild;
  if (!ecs.CfnTaskDefinition.isCfnTaskDefinition(resource)) {
    throw invalidSetting(
      "taskDefinition is not a task definition of this app.",
      "Pass the one that your containers are in.",
    );
  }
  if (task.networkMode !== ecs.NetworkMode.AWS_VPC && task.networkMode !== ecs.NetworkMode.HOST) {
    throw invalidSetting(
      `In the network mode ${task.networkMode}, containers do not share 127.0.0.1.`,
      "Use NetworkMode.AWS_VPC.",
    );
  }
  // CDK sends a load balancer's traffic to a task's first container, which must not be the proxy.
  if (!callers?.length || callers.some((caller) => caller.taskDefinition !== task)) {
    throw invalidSetting(
      "callers must list containers of taskDefinition.",
      "Add your own containers first, and list those that call D1.",
    );
  }
  return resource;
}

function builtImage(task: ecs.CfnTaskDefinition): ecs.ContainerImage {
  const isArm = Stack.of(task).resolve(task.runtimePlatform)?.cpuArchitecture === "ARM64";
  return ecs.ContainerImage.fromAsset(builtFolder("proxy"), {
    platform: isArm ? assets.Platform.LINUX_ARM64 : assets.Platform.LINUX_AMD64,
  });
}

/** Adds the proxy to an ECS task as a sidecar. Pass it to the other constructs' `connect`. */
export class D1Proxy extends Construct {
  readonly container: ecs.ContainerDefinition;
  /** The token that callers send to the proxy. */
  readonly token: ISecret;
  /** The proxy's address within the task. */
  readonly url: string;

  constructor(scope: Construct, id: string, props: D1ProxyProps) {
    super(scope, id);
    const task = checkTask(props);
    checkCount("port", props.port, 1024, MAX_PORT);
    const port = Tokenization.stringifyNumber(props.port ?? DEFAULT_PROXY_PORT);
    this.url = `http://127.0.0.1:${port}`;
    this.token = this.#createToken();
    const token = ecs.Secret.fromSecretsManager(this.token);
    const linuxParameters = new ecs.LinuxParameters(this, "Linux");
    linuxParameters.dropCapabilities(ecs.Capability.ALL);

    this.container = props.taskDefinition.addContainer(`${id}Container`, {
      containerName: id.replace(/[^\w-]/g, "-"),
      image: props.image ?? builtImage(task),
      user: "1000:1000",
      readonlyRootFilesystem: true,
      linuxParameters,
      memoryReservationMiB: props.memoryReservationMiB ?? 256,
      environment: { D1_PROXY_PORT: port },
      secrets: { D1_PROXY_TOKEN: token },
      logging: props.logging ?? this.#createLogging(),
      healthCheck: {
        command: ["CMD", "node", "/app/index.mjs", "health"],
        interval: Duration.seconds(10),
        timeout: Duration.seconds(10),
        startPeriod: Duration.seconds(30),
      },
      stopTimeout: Duration.millis(MAX_PROXY_CALL_MS + STOP_SLACK_MS),
    });
    // ECS stops containers in the reverse order, so the proxy also outlasts its callers.
    const healthy = { container: this.container, condition: ecs.ContainerDependencyCondition.HEALTHY };
    for (const caller of props.callers) {
      caller.addEnvironment("D1_PROXY_URL", this.url);
      caller.addSecret("D1_PROXY_TOKEN", token);
      caller.addContainerDependencies(healthy);
    }
  }

  #createToken(): ISecret {
    const secret = new Secret(this, "Token", {
      description: `Admits a task's containers to their D1 proxy (${this.node.path})`,
      generateSecretString: { passwordLength: 48, excludePunctuation: true },
    });
    Validations.of(secret).acknowledge({
      id: "AwsSolutions-SMG4",
      reason: "The token is of use only on its task's loopback, and ECS reads it only when a container starts.",
    });
    return secret;
  }

  /** A log that stalls must not stall card calls. */
  #createLogging(): ecs.LogDriver {
    const removalPolicy = RemovalPolicy.RETAIN_ON_UPDATE_OR_DELETE;
    const logGroup = new LogGroup(this, "Logs", { retention: RetentionDays.ONE_YEAR, removalPolicy });
    return ecs.LogDrivers.awsLogs({ logGroup, streamPrefix: "d1", mode: ecs.AwsLogDriverMode.NON_BLOCKING });
  }
}
