// A stand-in for a company's outbound HTTPS proxy. The package's own sidecar is in running-proxy.ts.
import { createServer } from "node:http";
import { connect } from "node:net";
import { onTestFinished } from "vitest";
import { listen } from "../../infra/emulator/shared/loopback.js";

/** A CONNECT proxy that tunnels to one loopback port only. Set `answer` to a status or "hang" to make it fail. */
export async function startProxy(targetPort) {
  const proxy = { url: "", tunnels: [], answer: undefined, sockets: undefined };
  const server = createServer().on("connect", (request, socket) => {
    proxy.tunnels.push({ target: request.url, authorization: request.headers["proxy-authorization"] });
    socket.on("error", () => {});
    if (proxy.answer === "hang") return void socket.on("end", () => socket.destroy()).resume();
    if (proxy.answer) return void socket.end(`HTTP/1.1 ${proxy.answer} No\r\n\r\n`);
    const upstream = connect(targetPort, "127.0.0.1", () => socket.write("HTTP/1.1 200 OK\r\n\r\n"));
    socket.on("close", () => upstream.destroy());
    upstream.on("error", () => socket.destroy());
    socket.pipe(upstream).pipe(socket);
  });
  const { port, sockets, close } = await listen(server);
  onTestFinished(close);
  return Object.assign(proxy, { url: `http://127.0.0.1:${port}`, sockets });
}
