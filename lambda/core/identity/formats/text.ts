import { isUtf8 } from "node:buffer";
import { stripHtml } from "./markup.js";

const MAX_CODE_POINT = 0x10ffff;

/** Shorter text is too short for a key, and may be any word. */
const MIN_ENCODED_LENGTH = 32;

function decodeWide(bytes: Buffer, width: 2 | 4, bigEndian: boolean): string {
  let text = "";
  for (let at = 0; at + width <= bytes.length; at += width) {
    const unit = bigEndian ? bytes.readUIntBE(at, width) : bytes.readUIntLE(at, width);
    text += unit <= MAX_CODE_POINT ? String.fromCodePoint(unit) : "\ufffd";
  }
  return text;
}

function decode(bytes: Buffer): string {
  const [first, second, third, fourth] = bytes;
  const hasLittleEndianMark = first === 0xff && second === 0xfe;
  const hasBigEndianMark = first === 0xfe && second === 0xff;
  // Without a byte-order mark, the zero bytes of a leading ASCII character show the encoding.
  const isLittleEndian = hasLittleEndianMark || (first !== 0 && second === 0);
  const isBigEndian = hasBigEndianMark || first === 0;
  if (isLittleEndian) return decodeWide(bytes, third === 0 && fourth === 0 ? 4 : 2, false);
  if (isBigEndian) return decodeWide(bytes, second === 0 ? 4 : 2, true);
  return bytes.toString(isUtf8(bytes) ? "utf8" : "latin1");
}

/** Decodes a text file as editors and shells save it: UTF-8, UTF-16, UTF-32 or Latin-1, with any byte-order marks. */
export function decodeText(bytes: Uint8Array): string {
  return decode(Buffer.from(bytes)).replace(/^(?:\ufeff|\u00ef\u00bb\u00bf)+/, "");
}

function decodeBackslashEscape(_escape: string, hex?: string, blank?: string, other = ""): string {
  if (hex) return String.fromCharCode(Number.parseInt(hex, 16));
  return blank ? "\n" : other;
}

/** Undoes what JSON, shells, URLs, web pages and word processors do to PEM or base64. */
export function unescapeText(text: string): string {
  const unescaped = text
    .replace(/\\+(?:u([0-9a-fA-F]{4})|([nrt])|(.?))/gs, decodeBackslashEscape)
    .replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
  // U+0096 and U+0097 are Windows-1252's dashes, read as Latin-1.
  return stripHtml(unescaped)
    .replace(/`[rn]/g, "\n")
    .replace(/[\u0096\u0097\u2010-\u2015\u2212]/g, "-")
    .replace(/[\u00ad\u200b-\u200f\u2060\ufeff]/g, "");
}

/** Decodes text that is nothing but hex or base64, or returns `undefined`. */
export function decodeBare(text: string): Buffer | undefined {
  const compact = text.replace(/^\s*data:[\w/+.-]{0,60};base64,/, "").replace(/[\s"'\p{Cc}]+/gu, "");
  if (compact.length < MIN_ENCODED_LENGTH) return undefined;
  if (/^[0-9a-f]+$/i.test(compact)) return Buffer.from(compact, "hex");
  return /^[\w+/-]+={0,2}$/.test(compact) ? Buffer.from(compact, "base64") : undefined;
}
