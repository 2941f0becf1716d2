import type { LambdaClient } from "@aws-sdk/client-lambda";
import { loadLambdaSdk } from "./load-sdk.js";
import { sdkClients } from "./sdk-clients.js";
import { sendSigned, sigV4Target } from "./sigv4-client.js";

/** Calls Invoke once, and throws as the SDK does. */
export type Invoke = (
  input: { readonly FunctionName: string; readonly Payload: string },
  signal: AbortSignal,
) => Promise<{ readonly Payload?: Uint8Array; readonly FunctionError?: string }>;

/** Uses the SDK client that was passed in, or else the SigV4 client where it applies, or else a default SDK client. */
export function invokeWith(given: Pick<LambdaClient, "send"> | undefined): Invoke {
  const clientFor = sdkClients<LambdaClient>(given);
  return async (input, abortSignal) => {
    const target = given ? undefined : sigV4Target("lambda", input.FunctionName);
    if (target) {
      const path = `/2015-03-31/functions/${encodeURIComponent(input.FunctionName)}/invocations`;
      const request = { path, headers: { "content-type": "application/octet-stream" }, body: input.Payload };
      const { headers, body } = await sendSigned(target, request, abortSignal);
      return { Payload: body, FunctionError: headers["x-amz-function-error"]?.toString() };
    }
    const sdk = await loadLambdaSdk();
    const client = await clientFor(sdk.LambdaClient, input.FunctionName, abortSignal);
    return client.send(new sdk.InvokeCommand(input), { abortSignal });
  };
}
