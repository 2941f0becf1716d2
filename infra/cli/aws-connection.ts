import { readFile } from "node:fs/promises";
import https from "node:https";
import type { Duplex } from "node:stream";
import tls from "node:tls";
import { getProfileName, parseKnownFiles } from "@smithy/core/config";
import { resolveEndpoint } from "../../lambda/core/network/endpoint.js";
import { openTunnel } from "../../lambda/core/network/proxy-tunnel.js";
import { invalidSetting } from "../../lambda/core/settings.js";
import { errorName, printable } from "../../lambda/core/untrusted-input.js";
import { promptHidden } from "./terminal-input.js";

const CONNECT_TIMEOUT_MS = 5000;
const REQUEST_TIMEOUT_MS = 20_000;

/** Follows `HTTPS_PROXY` and `NO_PROXY`, which the JavaScript SDK does not read. */
class ProxyAwareAgent extends https.Agent {
  readonly #ca: string | undefined;

  constructor(ca: string | undefined) {
    super({ ca, rejectUnauthorized: true });
    this.#ca = ca;
  }

  override createConnection(
    options: tls.ConnectionOptions,
    done: (error: Error | null, socket?: Duplex) => void,
  ): undefined {
    const connect = async () => {
      const { host = "", port } = options;
      const target = new URL(`https://${host.includes(":") ? `[${host}]` : host}:${port}`);
      const { proxy } = resolveEndpoint(target.origin, process.env);
      const socket = proxy && (await openTunnel(proxy, target, AbortSignal.timeout(CONNECT_TIMEOUT_MS), this.#ca));
      return tls.connect({ ...options, socket });
    };
    connect().then((socket) => done(null, socket), done);
  }
}

/** As in the AWS CLI, the bundle replaces the usual roots, and the variable comes before the profile's `ca_bundle`. */
async function readCaBundle(profile: string | undefined): Promise<string | undefined> {
  const path = process.env.AWS_CA_BUNDLE || (await parseKnownFiles({}))[getProfileName({ profile })]?.ca_bundle;
  if (!path) return undefined;
  const refuse = (problem: string) =>
    invalidSetting(`The CA bundle ${printable(path)} ${problem}.`, "Point AWS_CA_BUNDLE or ca_bundle at a PEM file.");
  const pem = await readFile(path, "utf8").catch((error: unknown) => {
    throw refuse(`cannot be read (${errorName(error)})`);
  });
  if (!pem.includes("-----BEGIN")) throw refuse("holds no PEM certificate");
  return pem;
}

async function mfaCodeProvider(serial: string): Promise<string> {
  if (process.stdin.isTTY) return (await promptHidden(`MFA code for ${printable(serial)}: `, "MFA code")).trim();
  throw invalidSetting(
    "The profile needs an MFA code, and there is no terminal to ask at.",
    'Run the command at a terminal, or first `eval "$(aws configure export-credentials --profile NAME --format env)"`.',
  );
}

/** SDK options that make a client, and those that fetch its credentials, connect as the AWS CLI would. */
export async function connectionOptions(profile: string | undefined) {
  // Refuses a malformed proxy variable before any request is made.
  resolveEndpoint("https://amazonaws.com", process.env);
  const requestHandler = {
    httpsAgent: new ProxyAwareAgent(await readCaBundle(profile)),
    connectionTimeout: CONNECT_TIMEOUT_MS,
    requestTimeout: REQUEST_TIMEOUT_MS,
    throwOnRequestTimeout: true,
  };
  return { profile, requestHandler, mfaCodeProvider, clientConfig: { requestHandler } };
}
