// The emulator's services as a caller in production finds them: far away, and behind load balancers.
import { createServer } from "node:https";
import { listen, requestListener } from "../../infra/emulator/shared/loopback.js";
import { startRelay } from "../support/relay.js";

export const ROUND_TRIP_MS = { d1: 30, aws: 2 };

/** As an Application Load Balancer does, the server keeps an idle connection for 60 s, and sends no Keep-Alive hint. */
function keepLikeLoadBalancer(server) {
  server.keepAliveTimeout = 60_000;
  // Node leaves its hint out when the Connection header is already set.
  server.prependListener("request", (_, response) => {
    if (response.shouldKeepAlive) response.setHeader("connection", "keep-alive");
  });
  return server;
}

/** Serves D1 with each version of TLS. `addRoute` gives one caller its own relays, so that its round trips count apart. */
export async function startDistantServices({ servers, d1, now }) {
  const { key, certificate: cert } = await servers.serverCa.issueServer();
  const mtls = { key, cert, ca: servers.clientRoot.certificate, requestCert: true, rejectUnauthorized: true };
  function listenAsD1(maxVersion) {
    const server = createServer({ ...mtls, maxVersion }, requestListener(d1.respond, now));
    return listen(keepLikeLoadBalancer(server));
  }
  const d1Listeners = { "TLSv1.3": await listenAsD1("TLSv1.3"), "TLSv1.2": await listenAsD1("TLSv1.2") };
  keepLikeLoadBalancer(servers.awsServer);
  const listeners = Object.values(d1Listeners);

  async function addRoute(tls = "TLSv1.3") {
    const toD1 = await startRelay(d1Listeners[tls].port, ROUND_TRIP_MS.d1);
    const toAws = await startRelay(servers.awsListener.port, ROUND_TRIP_MS.aws);
    listeners.push(toD1, toAws);
    return {
      variables: { D1_BASE_URL: toD1.origin, AWS_ENDPOINT_URL: toAws.origin },
      takeRoundTrips: () => ({ d1: toD1.takeRoundTrips(), aws: toAws.takeRoundTrips() }),
    };
  }
  return { addRoute, close: () => Promise.all(listeners.map(({ close }) => close())) };
}
