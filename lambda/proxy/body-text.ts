import { tryParse } from "../core/untrusted-input.js";
import { MAX_BODY_BYTES } from "./failures.js";
import type { ProxyRequest } from "./messages.js";

const DECOMPRESSORS = new Map<string, "gunzipSync" | "inflateSync" | "brotliDecompressSync">([
  ["gzip", "gunzipSync"],
  ["deflate", "inflateSync"],
  ["br", "brotliDecompressSync"],
]);

/** The charsets in which an ASCII name has only one spelling. UTF-16, UTF-7 and EBCDIC are not among them. */
const ASCII_SUPERSET = /^(?:utf-?8|(?:us-)?ascii|latin-?1|iso-8859-\d+|windows-125\d)$/i;

function decompress(body: Buffer, coding: string): Buffer | undefined {
  if (coding === "" || coding === "identity") return body;
  const decompressor = DECOMPRESSORS.get(coding);
  if (!decompressor) return undefined;
  return tryParse(() => process.getBuiltinModule("node:zlib")[decompressor](body, { maxOutputLength: MAX_BODY_BYTES }));
}

/** The body with its ASCII names as a server would read them, or `undefined` if the proxy cannot decode it. */
export function bodyText({ headers, body }: Pick<ProxyRequest, "headers" | "body">): string | undefined {
  const { "content-type": contentType = "", "content-encoding": coding = "" } = headers;
  const charsets = [...contentType.matchAll(/charset[\s="']*([^\s"';,]*)/gi)];
  if (!charsets.every(([, charset = ""]) => ASCII_SUPERSET.test(charset))) return undefined;
  return decompress(body, coding.toLowerCase())?.toString();
}
