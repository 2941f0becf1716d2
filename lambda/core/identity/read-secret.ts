import type { SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { loadSecretsManagerSdk } from "../aws/load-sdk.js";
import { sdkOptions } from "../aws/sdk-options.js";
import { directTarget, sendDirect } from "../aws/short-path.js";
import { isRecord, parseJson } from "../outside-data.js";
import type { SecretReader, SecretValue } from "./identity-source.js";

function readSecretValue(body: Buffer): SecretValue {
  const json = parseJson(body.toString());
  if (!isRecord(json)) throw new SyntaxError("The reply is not JSON.");
  const text = (value: unknown) => (typeof value === "string" ? value : undefined);
  const binary = text(json.SecretBinary);
  return {
    VersionId: text(json.VersionId),
    SecretString: text(json.SecretString),
    SecretBinary: binary === undefined ? undefined : Buffer.from(binary, "base64"),
  };
}

/** GetSecretValue, through a client that was passed in, or else by the short path, or else through the SDK. */
export function readSecretWith(given: Pick<SecretsManagerClient, "send"> | undefined): SecretReader {
  let client = given;
  return async (input, abortSignal) => {
    const target = given ? undefined : directTarget("secretsmanager", input.SecretId);
    if (target) {
      const headers = { "content-type": "application/x-amz-json-1.1", "x-amz-target": "secretsmanager.GetSecretValue" };
      return readSecretValue(
        (await sendDirect(target, { path: "/", headers, body: JSON.stringify(input) }, abortSignal)).body,
      );
    }
    const sdk = await loadSecretsManagerSdk();
    client ??= new sdk.SecretsManagerClient(sdkOptions(input.SecretId));
    return client.send(new sdk.GetSecretValueCommand(input), { abortSignal });
  };
}
