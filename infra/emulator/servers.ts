import { mkdtemp, rm, writeFile } from "node:fs/promises";
import http from "node:http";
import https from "node:https";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { invalidSetting } from "../../lambda/core/settings/checks.js";
import { errorName } from "../../lambda/core/untrusted-input.js";
import { CertificateAuthority } from "./d1/certificate-authority.js";
import { listen, type Responder, requestListener } from "./shared/loopback.js";

export interface Responders {
  readonly aws: Responder;
  readonly d1: Responder;
  readonly now: () => number;
}

/** Makes the certificates and opens both listeners. */
export async function startServers({ aws, d1, now }: Responders, awsOverTls: boolean, awsPort = 0) {
  // D1 trusts the root alone, so a client that does not send its intermediate is refused.
  const clientRoot = await CertificateAuthority.create("Emulated D1 client root");
  const clientCa = await CertificateAuthority.create("Emulated D1 client CA", clientRoot);
  const serverCa = await CertificateAuthority.create("Emulated D1 server CA");
  const { key, certificate: cert } = await serverCa.issueServer();

  const folder = await mkdtemp(join(tmpdir(), "d1-emulator-"));
  const serverCaFile = join(folder, "server-ca.pem");
  await writeFile(serverCaFile, serverCa.certificate);

  const mtls = { key, cert, ca: clientRoot.certificate, requestCert: true, rejectUnauthorized: true };
  const d1Server = https.createServer({ ...mtls, minVersion: "TLSv1.2" }, requestListener(d1, now));
  const d1Listener = await listen(d1Server);
  const onAwsRequest = requestListener(aws, now);
  const awsServer = awsOverTls ? https.createServer({ key, cert }, onAwsRequest) : http.createServer(onAwsRequest);
  const release = () => Promise.all([d1Listener.close(), rm(folder, { recursive: true, force: true })]);
  const awsListener = await listen(awsServer, awsPort).catch(async (error: unknown) => {
    await release();
    const reason = `The emulator cannot listen on 127.0.0.1:${awsPort} (${errorName(error)}).`;
    throw invalidSetting(reason, "Give a free port (--port), or leave it out.");
  });

  return {
    clientRoot,
    clientCa,
    serverCa,
    serverCaFile,
    d1Server,
    d1Listener,
    awsServer,
    awsListener,
    d1Origin: `https://127.0.0.1:${d1Listener.port}`,
    awsEndpoint: `${awsOverTls ? "https" : "http"}://127.0.0.1:${awsListener.port}`,
    async close(): Promise<void> {
      await Promise.all([awsListener.close(), release()]);
    },
  };
}
