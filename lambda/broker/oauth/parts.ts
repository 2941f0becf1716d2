import type { Clock } from "../../core/async/clock.js";
import type { BrokerSettings } from "../../core/settings/broker.js";
import type { Telemetry } from "../shared/telemetry.js";
import type { Certificates } from "./certificates.js";
import type { Connector } from "./connector.js";
import type { Signer } from "./kms-signer.js";

/** Everything that is needed to get a token from D1. */
export interface BrokerParts {
  readonly settings: BrokerSettings;
  readonly signer: Signer;
  readonly certificates: Certificates;
  readonly connect: Connector;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
}
