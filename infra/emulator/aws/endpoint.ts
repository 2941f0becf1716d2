import { THALES_PATH, type ThalesOnboarding } from "../d1/onboarding.js";
import { awsError, type Faults } from "../shared/faults.js";
import { type Incoming, json, type Responder } from "../shared/loopback.js";
import type { DynamoDb } from "./dynamodb.js";
import type { Kms } from "./kms.js";
import type { Lambda } from "./lambda.js";
import type { SecretsManager } from "./secrets-manager.js";
import { type AwsInput, ServiceError, unknownOperation } from "./service.js";

export interface AwsServices {
  readonly kms: Kms;
  readonly secretsManager: SecretsManager;
  readonly lambda: Lambda;
  readonly dynamoDb: DynamoDb;
  readonly onboarding: ThalesOnboarding;
}

const JSON_SERVICES = new Map([
  ["TrentService", "kms" as const],
  ["secretsmanager", "secretsManager" as const],
  ["DynamoDB_20120810", "dynamoDb" as const],
]);

function parseInput({ body }: Incoming): AwsInput {
  try {
    return Object(JSON.parse(body.toString()));
  } catch {
    throw new ServiceError("SerializationException", "The body is not JSON.");
  }
}

/** The one endpoint behind `AWS_ENDPOINT_URL`. Requests must be signed, but signatures and IAM are not checked. */
export function awsResponder(services: AwsServices, faults: Faults): Responder {
  return async (request) => {
    if (request.url.pathname.startsWith(THALES_PATH)) return services.onboarding.respond(request);
    try {
      const { authorization, "x-amz-target": target } = request.message.headers;
      if (!authorization?.startsWith("AWS4-HMAC-SHA256 ")) {
        throw new ServiceError("MissingAuthenticationTokenException", "The request is not signed.", 403);
      }
      if (target === undefined) {
        const fault = await faults.apply("lambda", request.body);
        return fault ?? (await services.lambda.respond(request));
      }

      const [prefix = "", operation = ""] = String(target).split(".");
      const service = JSON_SERVICES.get(prefix);
      if (!service) throw unknownOperation(String(target));
      const headers = { "content-type": `application/x-amz-json-${service === "dynamoDb" ? "1.0" : "1.1"}` };
      const fault = await faults.apply(service, request.body);
      if (fault) return fault;
      const output = services[service].call(operation, parseInput(request));
      return json(200, output, headers);
    } catch (error) {
      if (error instanceof ServiceError) return awsError(error.name, error.message, error.status);
      throw error;
    }
  };
}
