import { type Incoming, json, type Outgoing } from "../shared/loopback.js";
import { ExecutionEnvironment, type InvokeResult } from "./execution-environment.js";
import { arn, ServiceError, unknownOperation } from "./service.js";

export interface FunctionConfiguration {
  readonly name: string;
  readonly directory: string;
  readonly handler: string;
  readonly timeoutMs: number;
  readonly variables: Readonly<Record<string, string>>;
}

export interface LambdaHost {
  /** What Lambda itself sets: region, credentials and here the endpoint. */
  readonly platformVariables: () => Readonly<Record<string, string>>;
  readonly clockOffsetMs: () => number;
  readonly log: (line: string) => void;
}

/** Past this many environments a function is throttled, so that a runaway test cannot exhaust the machine. */
const MAX_ENVIRONMENTS = 100;

/** A function and its execution environments. */
export class LambdaFunction {
  invocations = 0;
  coldStarts = 0;
  #environments: ExecutionEnvironment[] = [];
  readonly #host: LambdaHost;

  constructor(
    public configuration: FunctionConfiguration,
    host: LambdaHost,
  ) {
    this.#host = host;
  }

  /** Runs in the first idle environment, or in a new one. */
  invoke(payload: string): Promise<InvokeResult> {
    const environment = this.#environments.find(({ alive, busy }) => alive && !busy) ?? this.startEnvironment();
    this.invocations++;
    return environment.invoke(payload, this.configuration.timeoutMs, this.#host.clockOffsetMs);
  }

  startEnvironment(): ExecutionEnvironment {
    this.#environments = this.#environments.filter(({ alive }) => alive);
    if (this.#environments.length >= MAX_ENVIRONMENTS) {
      throw new ServiceError("TooManyRequestsException", "Rate Exceeded.", 429);
    }
    const { name, directory, handler } = this.configuration;
    const variables = {
      ...this.configuration.variables,
      ...this.#host.platformVariables(),
      AWS_LAMBDA_FUNCTION_NAME: name,
    };
    const environment = new ExecutionEnvironment({ directory, handler, variables }, this.#host.log);
    this.coldStarts++;
    this.#environments.push(environment);
    return environment;
  }

  /** Ends every environment, so that the next invocation is a cold start. */
  async recycle(): Promise<void> {
    const environments = this.#environments.splice(0);
    await Promise.all(environments.map((environment) => environment.kill()));
  }
}

/** Lambda's Invoke and GetFunctionConfiguration. */
export class Lambda {
  readonly #functions: LambdaFunction[] = [];
  readonly #host: LambdaHost;

  constructor(host: LambdaHost) {
    this.#host = host;
  }

  createFunction(configuration: FunctionConfiguration): LambdaFunction {
    const created = new LambdaFunction(configuration, this.#host);
    this.#functions.push(created);
    return created;
  }

  async respond({ message, url, body }: Incoming): Promise<Outgoing> {
    const [, id = "", resource] =
      /^\/2015-03-31\/functions\/([^/]+)\/(invocations|configuration)$/.exec(url.pathname) ?? [];
    const expectedMethod = resource === "invocations" ? "POST" : "GET";
    if (!resource || message.method !== expectedMethod) {
      throw unknownOperation(`${message.method} ${url.pathname}`);
    }
    // There are no versions here, so the construct's alias is the function itself.
    const name = decodeURIComponent(id)
      .replace(arn("lambda", "function:"), "")
      .replace(/:(?:live|\$LATEST)$/, "");
    const target = this.#functions.find(({ configuration }) => configuration.name === name);
    if (!target) throw new ServiceError("ResourceNotFoundException", `Function not found: ${name}`, 404);

    if (resource === "configuration") {
      const { handler, timeoutMs, variables } = target.configuration;
      const identity = { FunctionName: name, FunctionArn: arn("lambda", `function:${name}`) };
      return json(200, {
        ...identity,
        Handler: handler,
        Timeout: timeoutMs / 1000,
        Environment: { Variables: variables },
      });
    }
    const payload = body.toString() || "{}";
    try {
      JSON.parse(payload);
    } catch {
      throw new ServiceError("InvalidRequestContentException", "Could not parse request body into json.");
    }
    const result = target.invoke(payload);
    if (message.headers["x-amz-invocation-type"] === "Event") return { status: 202 };
    const { payload: reply, failed } = await result;
    const headers = { "content-type": "application/json", ...(failed && { "x-amz-function-error": "Unhandled" }) };
    return { status: 200, headers, body: reply };
  }

  async close(): Promise<void> {
    await Promise.all(this.#functions.map((created) => created.recycle()));
  }
}
