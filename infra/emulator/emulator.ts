import type { KMSClient } from "@aws-sdk/client-kms";
import type { LambdaClient } from "@aws-sdk/client-lambda";
import type { SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import type { D1Environment } from "../../lambda/core/environments.js";
import type { KeyUse } from "./d1/key-registry.js";
import type { LoginClaims } from "./d1/login.js";
import type { ReceivedRequest } from "./d1/received-request.js";
import type { Fault, FaultTarget } from "./shared/faults.js";

/** Options of `startEmulator`. */
export interface EmulatorOptions {
  /**
   * The issuer that the emulated D1 knows, and that the broker gets tokens for.
   * @default "DemoBank01"
   */
  readonly issuerId?: string | undefined;
  /**
   * The D1 environment to emulate. It determines the audience that an assertion must have.
   * @default "sandbox"
   */
  readonly environment?: D1Environment | undefined;
  /**
   * How long an access token from the emulated D1 lasts.
   * @default 900
   */
  readonly tokenLifeSeconds?: number | undefined;
  /**
   * Makes the token endpoint refuse forms, as D1's eCom product does.
   * @default false
   */
  readonly jsonOnly?: boolean | undefined;
  /**
   * With false, the secret is empty and D1 knows no key, as after a first deploy.
   * @default true
   */
  readonly onboarded?: boolean | undefined;
  /**
   * Gives the broker a table, as the construct's `sharedCache` does.
   * @default false
   */
  readonly sharedCache?: boolean | undefined;
  /**
   * Makes D1 take an encrypted registration, and answer the credentials route with a JWE.
   * @default false
   */
  readonly cardData?: boolean | undefined;
  /**
   * Gives the issuer a key for login tokens, which `verifyLoginToken` checks against.
   * @default false
   */
  readonly loginTokens?: boolean | undefined;
  /**
   * Starts the proxy too. `env` then has `D1_PROXY_URL` and `D1_PROXY_TOKEN`.
   * @default false
   */
  readonly proxy?: boolean | undefined;
  /**
   * The port on 127.0.0.1 that the proxy listens on. It needs `proxy`.
   * @default a free port
   */
  readonly proxyPort?: number | undefined;
  /**
   * The token that callers send to the proxy, of 32 to 512 characters.
   * @default a random one
   */
  readonly proxyToken?: string | undefined;
  /**
   * Deploys the proxy function too. `env` then has `D1_PROXY_FUNCTION`.
   * @default false
   */
  readonly proxyFunction?: boolean | undefined;
  /**
   * The routes that the proxy and the proxy function allow, as in the constructs' `allow`.
   * @default every route for the proxy, and every emulated route for the function
   */
  readonly allow?: readonly string[] | undefined;
  /**
   * The port of `AWS_ENDPOINT_URL` and `D1_EMULATOR_URL`.
   * @default a free port
   */
  readonly port?: number | undefined;
  /**
   * Variables for the broker function, on top of the emulator's own.
   * @default none
   */
  readonly brokerVariables?: Readonly<Record<string, string>> | undefined;
}

/** The options that point a `D1Client` at the emulator. */
export interface EmulatorClientOptions {
  readonly functionName: string;
  readonly secretId: string;
  readonly environment: D1Environment;
  readonly baseUrl: string;
  readonly lambda: LambdaClient;
  readonly secretsManager: SecretsManagerClient;
  readonly now: () => number;
  /** Empty, so that the machine's own proxy settings do not apply. */
  readonly env: Readonly<Record<string, string>>;
}

/** The options that point a `D1CardCipher` at the emulator. It has keys only with `cardData`. */
export interface EmulatorCipherOptions {
  readonly encryptionKey?: { readonly kid: string; readonly publicKey: string };
  readonly decryptionKeys?: readonly { readonly kid: string; readonly keyArn: string }[];
  readonly kms: KMSClient;
  readonly env: Readonly<Record<string, string>>;
}

/** The options that point `D1LoginTokens` at the emulator. It has a key only with `loginTokens`. */
export interface EmulatorLoginOptions {
  readonly issuerId?: string;
  readonly audience?: string;
  readonly scope?: string;
  readonly signingKey?: { readonly kid: string; readonly keyArn: string };
  readonly kms: KMSClient;
  readonly now: () => number;
  readonly env: Readonly<Record<string, string>>;
}

/** Totals since the start. */
export interface EmulatorCounts {
  readonly invocations: number;
  readonly coldStarts: number;
  readonly signatures: number;
  readonly secretReads: number;
  /** Requests to the token endpoint, whether or not they got a token. */
  readonly exchanges: number;
  readonly apiCalls: number;
}

/** KMS, Secrets Manager, Lambda with the built broker, and D1, all on 127.0.0.1. */
export interface Emulator {
  readonly issuerId: string;
  /** For `new D1Client(emulator.clientOptions)`. */
  readonly clientOptions: EmulatorClientOptions;
  /** For `new D1CardCipher(emulator.cipherOptions)`. */
  readonly cipherOptions: EmulatorCipherOptions;
  /** For `new D1LoginTokens(emulator.loginOptions)`. */
  readonly loginOptions: EmulatorLoginOptions;
  /** The same as environment variables, with the issuer id and dummy AWS credentials, for code that makes its own client. */
  readonly env: Readonly<Record<string, string>>;
  /** Only D1's part of `env`, with its address and its CA's file, for a broker that runs on another emulator of AWS. */
  readonly d1Env: Readonly<Record<string, string>>;
  readonly counts: EmulatorCounts;
  /** The last 1,000 requests to D1's business APIs. */
  readonly requests: readonly ReceivedRequest[];
  /** The last 10,000 lines that functions have logged. */
  readonly logs: readonly string[];
  /** Makes a service fail, and returns a function that ends the fault. */
  injectFault(target: FaultTarget, fault: Fault): () => void;
  clearFaults(): void;
  /** Moves the wall clock of D1, of the functions and of `clientOptions.now`. Timers and TLS keep real time. */
  advanceTime(ms: number): void;
  /** Makes D1 answer 401 to every token it has issued so far. */
  revokeTokens(): void;
  /** Ends the broker's execution environments, so that its next invocation is a cold start. */
  recycleBroker(): Promise<void>;
  /** Does what Thales does with a public key at onboarding. A new key is a signing key unless `use` says otherwise. */
  registerKey(kid: string, publicKeyPem: string, use?: KeyUse): void;
  /** Does what Thales does with a CSR, and returns the certificate followed by its intermediate, as PEM. */
  signCsr(csrPem: string): Promise<string>;
  /** Checks a login token as Thales documents it, and returns its claims. It rejects any other token. */
  verifyLoginToken(token: string): Promise<LoginClaims>;
  /** Stops every server and process. */
  close(): Promise<void>;
}
