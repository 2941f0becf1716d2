import { damaged } from "../material.js";

export interface PemBlock {
  /** Used in errors only: what a block holds is decided from its content. */
  readonly description: string;
  readonly bytes: Buffer;
  /** OpenSSL's trust settings follow the certificate. */
  readonly trusted?: boolean;
  /** The `DEK-Info` of a key in OpenSSL's traditional encryption (RFC 1421). */
  readonly dekInfo?: string;
}

const MARKER = /-[\s+]{0,2}(BEGIN|END)[\s+]{1,8}([A-Z0-9#\s+]{1,48})-/gi;
const ENCRYPTION_HEADERS = /Proc-Type:\s{0,8}4,ENCRYPTED\W{0,16}DEK-Info:\s{0,8}([A-Z0-9-]{1,24}),([0-9A-F]{16,32})/i;

const DES_IV_DIGITS = 16;
const AES_IV_DIGITS = 32;

function describe(label: string): string {
  if (/PRIVATE/i.test(label)) return "A PEM private key";
  return /CERTIFICATE/i.test(label) ? "A PEM certificate" : "A PEM block";
}

function readBody(description: string, body: string): PemBlock {
  const headers = ENCRYPTION_HEADERS.exec(body);
  const base64 = (text: string) => Buffer.from(text.replace(/[^A-Za-z0-9+/]/g, ""), "base64");
  if (!headers) return { description, bytes: base64(body) };

  // Where the line breaks are gone, only the cipher tells where its IV ends and the body starts.
  const [matched, cipher = "", digits = ""] = headers;
  const iv = digits.slice(0, /^DES/i.test(cipher) ? DES_IV_DIGITS : AES_IV_DIGITS);
  const bodyStart = headers.index + matched.length - digits.length + iv.length;
  return { description, bytes: base64(body.slice(bodyStart)), dekInfo: `${cipher},${iv}` };
}

/** Finds the PEM blocks in text, whatever became of their line breaks and whatever stands between them. */
export function findPemBlocks(text: string): PemBlock[] {
  const blocks: PemBlock[] = [];
  let open: { description: string; bodyStart: number } | undefined;
  for (const marker of text.matchAll(MARKER)) {
    const [matched, keyword = "", label = ""] = marker;
    // Prose around a block, such as "--- Begin forwarded message ---", looks like a marker too.
    if (!/CERTIFICATE|KEY|PKCS|CMS|CRL|PARAMETERS/i.test(label.replace(/\s/g, ""))) continue;
    if (keyword.toUpperCase() === "BEGIN") {
      if (open) throw damaged(open.description);
      open = { description: describe(label), bodyStart: marker.index + matched.length };
    } else {
      if (!open) throw damaged(describe(label));
      const block = readBody(open.description, text.slice(open.bodyStart, marker.index));
      blocks.push({ ...block, trusted: /TRUSTED/i.test(label) });
      open = undefined;
    }
  }
  if (open) throw damaged(open.description);
  return blocks;
}
