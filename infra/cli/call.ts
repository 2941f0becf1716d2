import { isUtf8 } from "node:buffer";
import { randomUUID } from "node:crypto";
import { D1Client } from "../../lambda/client/index.js";
import { decodeText } from "../../lambda/core/identity/formats/index.js";
import { describeSyntaxError } from "../../lambda/core/json-syntax.js";
import { invalidRequest } from "../../lambda/core/protocol.js";
import { parseJson } from "../../lambda/core/untrusted-input.js";
import { type Deployment, INVOKE_TIMEOUT_MS, readSettings } from "./deployment.js";
import { refuseWindowsPath } from "./pasted-input.js";
import type { Report } from "./report.js";
import { readUserFile } from "./terminal-input.js";

export interface CallOptions {
  readonly data?: string;
  readonly header?: readonly string[];
}

function parseHeader(header: string): [string, string] {
  const [, name, value] = /^([^:]+):(.*)$/s.exec(header) ?? [];
  if (name === undefined || value === undefined) {
    throw invalidRequest("A --header has no colon.", 'Write it as "name: value".');
  }
  return [name.trim().toLowerCase(), value.trim()];
}

function checkTarget(method: string, path: string): void {
  if (!/^[A-Za-z-]+$/.test(method.trim())) {
    throw invalidRequest("The first argument is not a method.", "Give a method such as GET, and then the path.");
  }
  refuseWindowsPath("The path", path, ", or leave out the path's first slash");
  if (/^\p{Quotation_Mark}/u.test(path)) {
    throw invalidRequest("The path starts with a quote.", "Start it with a slash.");
  }
  const hasEmptySegment = /^[^?]*(?<!^https:)\/\//i.test(path);
  if (hasEmptySegment) {
    const fix = "Put one slash between segments. If a variable was empty, set it. PowerShell writes it as $env:NAME.";
    throw invalidRequest("The path has an empty segment.", fix);
  }
}

async function readData(path: string, contentType: string | undefined): Promise<Buffer> {
  const body = toBody(await readUserFile(path), contentType);
  const mustBeJson = !contentType && body.length > 0;
  if (!mustBeJson || parseJson(body.toString()) !== undefined) return body;
  const fix = 'Correct it. To send it as it is, add --header "content-type: ...".';
  throw invalidRequest(`The --data file is not JSON: it ${describeSyntaxError(body.toString())}.`, fix);
}

/** JSON goes as UTF-8, however Windows saved it. A code page is not marked, so it is not guessed. Anything else goes as it is. */
function toBody(bytes: Buffer, contentType = ""): Buffer {
  const text = decodeText(bytes);
  const isMeantAsJson = /^\s*[[{]/.test(text) || parseJson(text) !== undefined;
  const namesOtherCharset = /charset=(?!"?utf-?8)/i.test(contentType);
  if (!isMeantAsJson || namesOtherCharset) return bytes;
  const isUtf16Or32 = bytes.subarray(0, 4).includes(0);
  if (isUtf8(bytes) || isUtf16Or32) return Buffer.from(text);
  throw invalidRequest(
    "The --data file is not UTF-8. It seems to be in a code page such as Windows-1252, and D1 would garble its accents.",
    "Save it as UTF-8, or convert it with `iconv -f WINDOWS-1252 -t UTF-8`.",
  );
}

/** The `call` command: one request to D1 from this machine, as a caller's `D1Client` would send it. */
export async function call(
  deployment: Deployment,
  method: string,
  path: string,
  options: CallOptions,
): Promise<Report> {
  checkTarget(method, path);
  const given = Object.fromEntries((options.header ?? []).map(parseHeader));
  const body = options.data === undefined ? undefined : await readData(options.data, given["content-type"]);
  const headers = {
    "x-correlation-id": randomUUID(),
    ...(body && { "content-type": "application/json" }),
    ...given,
  };
  const { functionName, lambda } = deployment;
  const { origin: baseUrl, secretId } = await readSettings(deployment);
  const secretsManager = deployment.secretsManager(secretId);
  const client = new D1Client({
    functionName,
    lambda,
    secretId,
    secretsManager,
    baseUrl,
    timeoutMs: INVOKE_TIMEOUT_MS,
  });
  const response = await client
    .fetch(path, { method: method.trim().toUpperCase(), headers, body })
    .finally(() => client.close());

  const { status } = response;
  const text = await response.text();
  const correlationId = headers["x-correlation-id"];
  return {
    json: { status, correlationId, headers: Object.fromEntries(response.headers), body: parseJson(text) ?? text },
    lines: text ? text.trimEnd().split(/\r?\n/) : [],
    notes: [
      ...(body?.length === 0 ? ["The --data file is empty."] : []),
      `D1 answered ${status}. Correlation id: ${correlationId}`,
    ],
    failed: !response.ok,
  };
}
