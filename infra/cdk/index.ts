export { D1TokenBroker } from "./d1-token-broker.js";
export type { D1TokenBrokerAlarms, FailureMetricOptions } from "./monitoring.js";
export type { ConnectOptions, D1TokenBrokerProps, SigningKeyProps } from "./props.js";
export type { SigningKey } from "./signing-key.js";
