import type { SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { loadSecretsManagerSdk } from "../aws/load-sdk.js";
import { sdkClients } from "../aws/sdk-clients.js";
import { fromBase64, sendJson, sigV4Target } from "../aws/sigv4-client.js";
import type { SecretReader } from "./identity-source.js";

const text = (member: unknown) => (typeof member === "string" ? member : undefined);

/** Uses the SDK client that was passed in, or else the SigV4 client where it applies, or else a default SDK client. */
export function readSecretWith(given: Pick<SecretsManagerClient, "send"> | undefined): SecretReader {
  const clientFor = sdkClients<SecretsManagerClient>(given);
  return async (input, abortSignal) => {
    const target = given ? undefined : sigV4Target("secretsmanager", input.SecretId);
    if (target) {
      const reply = await sendJson(target, "secretsmanager.GetSecretValue", input, abortSignal);
      const { VersionId, SecretString, SecretBinary } = reply;
      return { VersionId: text(VersionId), SecretString: text(SecretString), SecretBinary: fromBase64(SecretBinary) };
    }
    const sdk = await loadSecretsManagerSdk();
    const command = new sdk.GetSecretValueCommand(input);
    const client = await clientFor(sdk.SecretsManagerClient, input.SecretId, abortSignal);
    return client.send(command, { abortSignal });
  };
}
