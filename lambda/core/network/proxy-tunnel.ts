import http from "node:http";
import https from "node:https";
import { isIP, type Socket } from "node:net";
import querystring from "node:querystring";
import { D1BrokerError } from "../errors.js";
import { errorName } from "../untrusted-input.js";
import { socketHost } from "./endpoint.js";

function proxyFailure(proxy: URL, target: URL, upstreamStatus?: number, upstreamError?: string): D1BrokerError {
  const fixes: Readonly<Record<number, string>> = {
    403: `Have the proxy allow CONNECT to ${target.host}, or exempt it with NO_PROXY.`,
    407: "Put the proxy's user and password in HTTPS_PROXY, as http://user:password@host:port.",
  };
  const fix = upstreamStatus
    ? (fixes[upstreamStatus] ?? `Check that the proxy can reach ${target.host}.`)
    : "Check HTTPS_PROXY, and that the proxy is running and reachable.";
  const reason = upstreamStatus
    ? `The proxy answered ${upstreamStatus} when asked for a tunnel to ${target.origin}.`
    : `The proxy ${proxy.host} gave no tunnel to ${target.origin} (${upstreamError}).`;
  return new D1BrokerError({ code: "D1_UNREACHABLE", stage: "connect", reason, fix, upstreamStatus, upstreamError });
}

/** As in curl, a "%" that starts no escape stands for itself. */
function authorization({ username, password }: URL): Record<string, string> {
  const credentials = querystring.unescape(`${username}:${password}`);
  return username || password ? { "proxy-authorization": `Basic ${Buffer.from(credentials).toString("base64")}` } : {};
}

/** Opens a tunnel with CONNECT (RFC 9110 section 9.3.6). The proxy sees neither certificate nor token. */
export function openTunnel(proxy: URL, target: URL, signal: AbortSignal, ca?: string): Promise<Socket> {
  const authority = `${target.hostname}:${target.port || 443}`;
  const host = socketHost(proxy);
  return new Promise((resolve, reject) => {
    (proxy.protocol === "https:" ? https : http)
      .request({
        method: "CONNECT",
        host,
        // Node would otherwise check an https proxy's certificate against the Host header.
        servername: isIP(host) ? "" : host,
        port: proxy.port || undefined,
        path: authority,
        headers: { host: authority, connection: "keep-alive", ...authorization(proxy) },
        agent: false,
        rejectUnauthorized: true,
        ca,
        signal,
      })
      .on("connect", ({ statusCode = 0 }, socket) => {
        if (statusCode >= 200 && statusCode < 300) return resolve(socket);
        socket.destroy();
        reject(proxyFailure(proxy, target, statusCode));
      })
      .on("error", (error) => reject(proxyFailure(proxy, target, undefined, errorName(error))))
      .end();
  });
}
