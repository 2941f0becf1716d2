// A minimal SigV4 client. Loading the AWS SDK is most of a cold start, so plain requests with static credentials skip
// it.
import { createHash } from "node:crypto";
import type { IncomingHttpHeaders } from "node:http";
import aws4 from "aws4";
import { isRecord, parseJson } from "../untrusted-input.js";
import { trackRequest } from "./deferred-load.js";
import { defaultAgents, kmsAgents } from "./keep-alive-agent.js";
import { regionOf } from "./sdk-options.js";

const ENDPOINT_VARIABLES = {
  kms: "AWS_ENDPOINT_URL_KMS",
  lambda: "AWS_ENDPOINT_URL_LAMBDA",
  secretsmanager: "AWS_ENDPOINT_URL_SECRETS_MANAGER",
};

/** Each of these changes where the SDK goes or whose credentials it takes. */
const SDK_ONLY = [
  "AWS_PROFILE",
  "AWS_USE_FIPS_ENDPOINT",
  "AWS_USE_DUALSTACK_ENDPOINT",
  "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS",
];

/** The regions whose hosts are `<service>.<region>.amazonaws.com`. */
const ORDINARY_REGION = /^(?:us|us-gov|eu|ap|sa|ca|me|af|il|mx)-[a-z]+-\d+$/;

/** A host and a port, with no path. */
const PLAIN_ORIGIN = /^https?:\/\/[\w.-]+(?::\d+)?\/?$/;

/** As in the SDK, an error with a Date this far from the signature's corrects the clock. */
const SKEW_MS = 300_000;

export interface SigV4Target {
  readonly service: keyof typeof ENDPOINT_VARIABLES;
  readonly region: string;
  readonly endpoint: URL;
}

export interface SigV4Request {
  readonly path: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly body: string;
}

type SigV4Response = { readonly status: number; readonly headers: IncomingHttpHeaders; readonly body: Buffer };

/** What Lambda's runtime knows of the invocation, also when several run side by side. */
type InvokeStore = Partial<
  Record<"getXRayTraceId" | "getTraceparent" | "getTracestate" | "getBaggage", () => string | undefined>
>;

let clockOffsetMs = 0;

/** Where to send a request for a resource, or `undefined` if this is a case for the SDK. */
export function sigV4Target(service: SigV4Target["service"], resource: string): SigV4Target | undefined {
  const { env } = process;
  const region = regionOf(resource) ?? env.AWS_REGION ?? "";
  const statedEndpoint = env[ENDPOINT_VARIABLES[service]] || env.AWS_ENDPOINT_URL;
  // Elsewhere a config file may name the endpoint, or a test may have mocked the SDK.
  const isPlainLambda = env.AWS_LAMBDA_FUNCTION_NAME && !env.AWS_CONFIG_FILE;
  if (!statedEndpoint && !isPlainLambda) return undefined;
  const isSnapStart = env.AWS_LAMBDA_INITIALIZATION_TYPE === "snap-start";
  const hasStaticKeys = env.AWS_ACCESS_KEY_ID && env.AWS_SECRET_ACCESS_KEY && !isSnapStart;
  if (!hasStaticKeys) return undefined;
  if (!ORDINARY_REGION.test(region)) return undefined;
  if (SDK_ONLY.some((name) => env[name])) return undefined;

  const origin = statedEndpoint || `https://${service}.${region}.amazonaws.com`;
  return PLAIN_ORIGIN.test(origin) ? { service, region, endpoint: new URL(origin) } : undefined;
}

/** X-Ray, and Lambda's detection of loops, go by these. */
function traceHeaders(): Record<string, string> {
  const store = (globalThis as { awslambda?: { InvokeStore?: InvokeStore } }).awslambda?.InvokeStore;
  const traceparent = store?.getTraceparent?.();
  const isLambda = Boolean(process.env.AWS_LAMBDA_FUNCTION_NAME);
  const traceId = isLambda ? (store?.getXRayTraceId?.() ?? process.env._X_AMZN_TRACE_ID) : undefined;
  const headers = {
    "x-amzn-trace-id": traceId,
    ...(traceparent && { traceparent, tracestate: store?.getTracestate?.(), baggage: store?.getBaggage?.() }),
  };
  return Object.fromEntries(Object.entries(headers).filter((entry): entry is [string, string] => Boolean(entry[1])));
}

function sign({ service, region, endpoint }: SigV4Target, { path, headers, body }: SigV4Request) {
  const { AWS_ACCESS_KEY_ID = "", AWS_SECRET_ACCESS_KEY = "", AWS_SESSION_TOKEN: sessionToken } = process.env;
  const credentials = { accessKeyId: AWS_ACCESS_KEY_ID, secretAccessKey: AWS_SECRET_ACCESS_KEY, sessionToken };
  const all = {
    ...headers,
    host: endpoint.host,
    "user-agent": "d1-token-broker",
    "x-amz-date": new Date(Date.now() + clockOffsetMs).toISOString().replace(/[-:]|\.\d+/g, ""),
    "x-amz-content-sha256": createHash("sha256").update(body).digest("hex"),
  };
  return aws4.sign({ service, region, method: "POST", path, headers: all, body }, credentials).headers;
}

/** An error with the fields that the SDK's would have. */
function serviceError({ status, headers, body }: SigV4Response): Error {
  const json = parseJson(body.toString());
  const fields = isRecord(json) ? json : {};
  const type = String(headers["x-amzn-errortype"] ?? fields.code ?? fields.__type ?? "Unknown");
  const offsetMs = Date.parse(String(headers.date)) - Date.now();
  const clockSkewCorrected = Math.abs(offsetMs - clockOffsetMs) >= SKEW_MS;
  if (clockSkewCorrected) clockOffsetMs = offsetMs;
  // The type may have a namespace before "#", and more after ":" or ",".
  const name = type.replace(/[,:].*|.*#/g, "");
  return Object.assign(new Error(String(fields.message ?? fields.Message)), {
    name,
    $metadata: { httpStatusCode: status, clockSkewCorrected },
  });
}

/** Sends one request, and throws as the SDK does. */
export async function sendSigned(
  target: SigV4Target,
  request: SigV4Request,
  signal: AbortSignal,
): Promise<SigV4Response> {
  const module = target.endpoint.protocol === "https:" ? "node:https" : "node:http";
  const http = process.getBuiltinModule(module);
  const agents = target.service === "kms" ? kmsAgents : defaultAgents;
  const options = {
    method: "POST",
    path: request.path,
    // A tracer may rewrite the trace headers on the way out, so they are not signed.
    headers: { ...sign(target, request), ...traceHeaders() },
    agent: agents.get(module),
    signal,
  };
  const onSent = trackRequest();
  const reply = await new Promise<SigV4Response>((resolve, reject) => {
    const chunks: Buffer[] = [];
    http
      .request(target.endpoint, options, (response) => {
        const { statusCode: status = 0, headers } = response;
        response.on("data", (chunk: Buffer) => chunks.push(chunk)).on("error", reject);
        response.on("end", () => resolve({ status, headers, body: Buffer.concat(chunks) }));
      })
      .on("error", reject)
      .on("finish", onSent)
      .on("close", onSent)
      .end(request.body);
  });
  if (reply.status >= 300) throw serviceError(reply);
  return reply;
}

/** Sends an operation of the AWS JSON protocol, and returns the members of its reply. */
export async function sendJson(target: SigV4Target, operation: string, input: object, signal: AbortSignal) {
  const headers = { "content-type": "application/x-amz-json-1.1", "x-amz-target": operation };
  const { body } = await sendSigned(target, { path: "/", headers, body: JSON.stringify(input) }, signal);
  const json = parseJson(body.toString());
  if (isRecord(json)) return json;
  throw new SyntaxError("The reply is not JSON.");
}

/** A binary member of such a reply. */
export function fromBase64(member: unknown): Buffer | undefined {
  return typeof member === "string" ? Buffer.from(member, "base64") : undefined;
}
