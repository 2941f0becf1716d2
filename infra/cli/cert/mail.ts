import PostalMime from "postal-mime";
import { decodeText, stripHtml } from "../../../lambda/core/identity/formats/index.js";
import { stripRtf } from "./rtf.js";

/** One thing to read in a file. */
export interface Part {
  /** An attachment's name. */
  readonly name?: string;
  readonly bytes: Buffer;
}

/** Forwarded mails within mails. */
const MAX_DEPTH = 3;

/** The sender's own certificates are in a signature, and are not Thales's answer. */
const IGNORED_TYPE = /^image\/|pkcs7-signature|pgp-signature/;

function isMail(text: string): boolean {
  const [head = ""] = text.trimStart().split(/\r?\n\r?\n|\r\r/, 1);
  const startsWithHeader = /^(?:From |[\w-]+:)/.test(head);
  const hasMimeHeader = /^(?:MIME-Version|Content-Type|Content-Transfer-Encoding):/im.test(head);
  return startsWithHeader && hasMimeHeader;
}

/** A document's styles can exceed the reader's size limit, so its text is extracted first. */
function withoutMarkup(text: string): string {
  if (!/<(?:html|body)\b/i.test(text)) return stripRtf(text);
  return stripHtml(text.slice(Math.max(text.search(/<body\b/i), 0)));
}

function isVisibleAscii(byte: number): boolean {
  return byte > 0x20 && byte < 0x7f;
}

/** Attachments may be raw bytes, so a mail is parsed as it was saved, unless its encoding or line ends prevent that. */
function mailSource(bytes: Buffer, text: string): Buffer | string {
  const isUtf16Or32 = bytes.subarray(0, 4).includes(0);
  if (isUtf16Or32 || !text.includes("\n")) return text.trimStart().replace(/\r\n?/g, "\n");
  return bytes.subarray(bytes.findIndex(isVisibleAscii));
}

/** The body and attachments of a saved mail, the text of an HTML or RTF document, or else the file as it is. */
export async function unwrap(file: Part, depth = 0): Promise<Part[]> {
  const text = decodeText(file.bytes);
  if (depth >= MAX_DEPTH || !isMail(text)) {
    const startsWithMarkup = /^\s*(?:<|\{\\rtf)/.test(text);
    const plain = startsWithMarkup ? withoutMarkup(text) : text;
    return [plain === text ? file : { ...file, bytes: Buffer.from(plain) }];
  }
  const mail = await PostalMime.parse(mailSource(file.bytes, text), { forceRfc822Attachments: true });
  const body = mail.text?.includes("BEGIN") ? mail.text : withoutMarkup(mail.html ?? "");
  const attachments = mail.attachments
    .filter(({ mimeType }) => !IGNORED_TYPE.test(mimeType))
    .map(({ filename, content }) => ({
      name: filename ?? "an attachment",
      bytes: typeof content === "string" ? Buffer.from(content) : Buffer.from(new Uint8Array(content)),
    }));
  const inner = await Promise.all(attachments.map((attachment) => unwrap(attachment, depth + 1)));
  return [...(body.includes("BEGIN") ? [{ bytes: Buffer.from(body) }] : []), ...inner.flat()];
}
