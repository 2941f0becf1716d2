// The variables that `connect` sets on a caller, and how the classes read them.
import { checkMetricsService, invalidSetting, refuse } from "./checks.js";

/** Environment variables, as in `process.env`. */
export type Variables = Readonly<Record<string, string | undefined>>;

/** A connection's name becomes a suffix of its variables, so that one function can have several. */
export function variableSuffix(connectionName: string | undefined): string {
  if (connectionName !== undefined && !/^[A-Za-z0-9_-]{1,32}$/.test(connectionName)) {
    refuse("name", connectionName, "1 to 32 letters, digits, '_' or '-'");
  }
  return connectionName ? `_${connectionName.toUpperCase().replaceAll("-", "_")}` : "";
}

/** Reads each setting from its option, or else from its variable. `connect` is the call that would have set that. */
export function settingsReader<Option extends string>(
  options: Partial<Record<NoInfer<Option>, unknown>> & { readonly env?: Variables },
  names: Record<Option, string>,
  connect: string,
) {
  const variables = options.env ?? process.env;
  const given = (option: Option) => options[option] ?? (variables[names[option]] || undefined);
  const read = <T>(option: Option, check: (name: string, value: unknown) => T, otherwise?: T): T => {
    const value = given(option);
    const source = options[option] == null ? names[option] : option;
    if (value !== undefined) return check(source, value);
    if (otherwise !== undefined) return otherwise;
    const fix = `Call ${connect} in CDK, or set the variable. In Node.js you can pass the option ${option} instead.`;
    throw invalidSetting(`${names[option]} is not set.`, fix);
  };
  return { variables, given, read };
}

/** The `service` dimension that a variable such as `D1_CARD_METRICS` holds, or `undefined` if metrics are off. */
export function metricsService(variables: Variables, name: string): string | undefined {
  return variables[name] ? checkMetricsService(name, variables[name]) : undefined;
}

/** The names of `D1CardCipher`'s variables. */
export function cardVariableNames(connectionName?: string) {
  const suffix = variableSuffix(connectionName);
  return {
    encryptionKey: `D1_ENCRYPTION_KEY${suffix}`,
    decryptionKeys: `D1_DECRYPTION_KEYS${suffix}`,
    metrics: `D1_CARD_METRICS${suffix}`,
  };
}

/** The names of `D1Client`'s variables. */
export function clientVariableNames(connectionName?: string) {
  const suffix = variableSuffix(connectionName);
  return {
    functionName: `D1_BROKER_FUNCTION${suffix}`,
    secretId: `D1_MTLS_SECRET_ID${suffix}`,
    environment: `D1_ENVIRONMENT${suffix}`,
    baseUrl: `D1_BASE_URL${suffix}`,
    metrics: `D1_METRICS${suffix}`,
    idleTimeoutMs: `D1_IDLE_TIMEOUT_MS${suffix}`,
  };
}
