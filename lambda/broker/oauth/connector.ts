import Client from "undici/lib/dispatcher/client.js";
import type { Clock } from "../../core/async/clock.js";
import { withAttempts } from "../../core/async/hedge.js";
import { CONNECT_PATIENCE_MS, Connection } from "../../core/http/connection.js";
import type { Route } from "../../core/http/endpoint.js";
import type { Identity } from "../../core/identity/identity.js";
import type { Call } from "../shared/call.js";

/** Opens a connection for one request: renewals are minutes apart, and the process is frozen in between. */
export type Connector = (identity: Identity, call: Call) => Promise<Pick<Connection, "send" | "close">>;

/** A slow handshake is joined by another and not given up. When all have failed, the exchange as a whole is repeated. */
export function mtlsConnector(route: Route, clock: Clock): Connector {
  return (identity, { deadlineMs }) => {
    const retries = (_: unknown, othersAreRunning: boolean) => othersAreRunning;
    const limit = { timeoutMs: deadlineMs - clock.now(), patienceMs: CONNECT_PATIENCE_MS, retries };
    return withAttempts(clock, { ...limit, stage: "connect", service: "D1" }, (signal) =>
      Connection.open(Client, route, identity, signal),
    );
  };
}
