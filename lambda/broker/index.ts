import { KMSClient } from "@aws-sdk/client-kms";
import { GetSecretValueCommand, SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { systemClock as clock } from "../core/async/clock.js";
import { sdkOptions } from "../core/aws/sdk-options.js";
import { IdentitySource } from "../core/identity/identity-source.js";
import { resolveEndpoint } from "../core/network/endpoint.js";
import { type BrokerSettings, parseBrokerSettings } from "../core/settings/broker.js";
import { Broker } from "./broker.js";
import { SharedCache } from "./cache/table/shared-cache.js";
import { itemId } from "./cache/table/shared-item.js";
import { createHandler, type Handler } from "./handler.js";
import { Certificates } from "./oauth/certificates.js";
import { mtlsConnector } from "./oauth/connector.js";
import { kmsSigner } from "./oauth/kms-signer.js";
import { powertoolsTelemetry } from "./powertools-telemetry.js";

const telemetry = powertoolsTelemetry(process.env.AWS_LAMBDA_FUNCTION_NAME ?? "d1-token-broker");

function wireSharedCache(settings: BrokerSettings, tableName: string): SharedCache {
  const openTable = async () => (await import("./cache/table/dynamo-table.js")).dynamoTable(tableName, clock);
  return new SharedCache({ openTable, id: itemId(settings), clock, telemetry });
}

function wireBroker(): Broker {
  const settings = parseBrokerSettings(process.env);
  const connect = mtlsConnector(resolveEndpoint(settings.origin, process.env), clock);
  const signer = kmsSigner(new KMSClient(sdkOptions()));
  const secretsManager = new SecretsManagerClient(sdkOptions(settings.secretId));
  const identities = new IdentitySource(
    (input, abortSignal) => secretsManager.send(new GetSecretValueCommand(input), { abortSignal }),
    settings.secretId,
    clock,
  );
  const shared = settings.tokenTable ? wireSharedCache(settings, settings.tokenTable) : undefined;
  return new Broker(
    { settings, signer, certificates: new Certificates(identities, clock), connect, clock, telemetry },
    shared,
  );
}

let wired: Broker | undefined;

function broker(): Broker {
  wired ??= wireBroker();
  return wired;
}

/** The Lambda function. */
export const handler: Handler = createHandler({ broker, clock, telemetry });
