export const REGION = "eu-west-1";
const ACCOUNT = "123456789012";

/** The members of a request in the AWS JSON protocol. */
export type AwsInput = Readonly<Record<string, unknown>>;

/** An error that a service answers with. */
export class ServiceError extends Error {
  constructor(
    override readonly name: string,
    message: string,
    readonly status = 400,
  ) {
    super(message);
  }
}

export function arn(service: string, resource: string): string {
  return `arn:aws:${service}:${REGION}:${ACCOUNT}:${resource}`;
}

export function optionalText(input: AwsInput, name: string): string | undefined {
  const value = input[name];
  if (value === undefined || typeof value === "string") return value;
  throw new ServiceError("SerializationException", `${name} must be a string.`);
}

export function requiredText(input: AwsInput, name: string): string {
  const value = optionalText(input, name);
  if (!value) throw new ServiceError("ValidationException", `${name} is required.`);
  return value;
}

export function unknownOperation(operation: string): ServiceError {
  return new ServiceError("UnknownOperationException", `The emulator does not implement ${operation}.`);
}
