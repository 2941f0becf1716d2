import { timingSafeEqual } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { invalidRequest } from "../../core/protocol.js";
import { MAX_PROXY_CALL_MS } from "../../core/proxy-contract.js";
import { HttpError } from "../failures.js";
import { TIMEOUT_HEADER } from "../headers.js";
import { MAX_TOKEN_LENGTH } from "./settings.js";

const MAX_BODY_BYTES = 1024 * 1024;
const NO_BODY = Buffer.alloc(0);

/** Returns a check of a request's token. It always compares the same number of bytes, so its time says nothing. */
export function tokenCheck(token: string): (request: IncomingMessage) => void {
  const [expected, given] = [Buffer.alloc(MAX_TOKEN_LENGTH + 1), Buffer.alloc(MAX_TOKEN_LENGTH + 1)];
  expected.write(token, "latin1");
  return ({ headers }) => {
    // No header can hold a zero byte, so the padding cannot be mistaken for a part of the token.
    given.fill(0).write(/^bearer +(.*)$/i.exec(headers.authorization ?? "")?.[1] ?? "", "latin1");
    if (timingSafeEqual(given, expected)) return;
    throw new HttpError(
      401,
      "The request does not have the proxy's token.",
      "Send D1_PROXY_TOKEN as Authorization: Bearer.",
    );
  };
}

/** The time that the caller has stated for the whole call, if any. */
export function statedTimeoutMs({ headers }: IncomingMessage): number | undefined {
  const stated = headers[TIMEOUT_HEADER];
  if (stated === undefined) return undefined;
  if (/^-?\d+(?:\.\d+)?$/.test(String(stated))) return Math.min(Number(stated), MAX_PROXY_CALL_MS);
  throw invalidRequest(`${TIMEOUT_HEADER} is not a number.`, "Give the time for the whole call, in milliseconds.");
}

/** Reads the body whole, so that a request can go again after a 401. Past the limit, the rest is thrown away. */
export function readBody(request: IncomingMessage): Promise<Buffer> | Buffer {
  const tooLarge = () => new HttpError(413, "The body is over 1 MiB.", "Send less. D1's APIs take small JSON bodies.");
  const length = Number(request.headers["content-length"] ?? 0);
  if (length > MAX_BODY_BYTES) throw tooLarge();
  const coding = request.headers["transfer-encoding"]?.toLowerCase();
  if (coding && coding !== "chunked")
    throw invalidRequest("The only transfer coding is chunked.", "Send the body as it is.");
  if (!length && !coding) return NO_BODY;
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    const onData = (chunk: Buffer) => {
      size += chunk.length;
      if (size <= MAX_BODY_BYTES) return void chunks.push(chunk);
      request.off("data", onData);
      reject(tooLarge());
    };
    request.on("data", onData).on("end", () => resolve(Buffer.concat(chunks)));
    request.on("error", () => reject(invalidRequest("The connection ended before the body did.")));
  });
}
