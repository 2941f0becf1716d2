// A reference: a bare proxy on node:http and undici, with a fixed token, and no check, log or deadline.
import { createServer } from "node:http";
import { Pool } from "undici";

const { env } = process;
const pool = new Pool(env.D1_BASE_URL, { connect: JSON.parse(env.IDENTITY), connections: 128 });

createServer(async ({ method, url: path, headers: { host: _, connection: __, ...given } }, response) => {
  const reply = await pool.request({ method, path, headers: { ...given, authorization: "Bearer fixed" } });
  const body = Buffer.from(await reply.body.arrayBuffer());
  response.writeHead(reply.statusCode, reply.headers).end(body);
}).listen(Number(env.D1_PROXY_PORT), "127.0.0.1");
