import { createPrivateKey, type X509Certificate } from "node:crypto";
import { D1BrokerError } from "../errors.js";
import { addDer, looksLikeDer } from "./der.js";
import { emptyMaterial, invalidIdentity, MAX_INPUT_BYTES, type Material, PASSPHRASE, Unlocker } from "./material.js";
import { findPemBlocks, type PemBlock } from "./pem.js";
import { splitFields } from "./secret-fields.js";
import { decodeBare, decodeText, unescapeText } from "./text.js";

/** Everything in a secret or file: the client's own material, and extra roots to trust for the server. */
export interface Contents extends Material {
  readonly serverCas: X509Certificate[];
}

/** How often base64 may wrap other text. Each layer is smaller than the last, so the work stays linear. */
const MAX_WRAPPINGS = 4;

const SIGNATURES: readonly (readonly [start: string, what: string])[] = [
  ["PK\x03\x04", "a ZIP archive (unpack it first)"],
  ["\x1f\x8b", "a gzip archive (unpack it first)"],
  ["%PDF", "a PDF document"],
  ["\xfe\xed\xfe\xed", "a Java keystore (convert it with `keytool -importkeystore -deststoretype PKCS12`)"],
  ["openssh-key-v1", "an OpenSSH key"],
  ["PuTTY-User-Key", "a PuTTY key"],
];

/** Notes a well-known kind of file that cannot hold an identity, and says whether the bytes were one. */
function addForeign(material: Material, bytes: Buffer): boolean {
  const start = bytes.toString("latin1", 0, 16);
  const what = SIGNATURES.find(([signature]) => start.startsWith(signature))?.[1];
  if (what) material.others.push(what);
  return what !== undefined;
}

function addTraditionalKey(material: Material, { bytes, dekInfo }: PemBlock, unlocker: Unlocker): void {
  const body = bytes.toString("base64").replace(/.{1,64}/g, "$&\n");
  for (const label of unlocker.passphrase ? ["EC PRIVATE KEY", "RSA PRIVATE KEY"] : []) {
    const key = `-----BEGIN ${label}-----\nProc-Type: 4,ENCRYPTED\nDEK-Info: ${dekInfo}\n\n${body}-----END ${label}-----\n`;
    try {
      material.keys.push(createPrivateKey({ key, passphrase: unlocker.passphrase }));
      return;
    } catch {
      // The key is of the other type, or the passphrase is wrong.
    }
  }
  throw unlocker.failure("the private key");
}

class Reader {
  readonly serverCas = emptyMaterial();
  readonly #unlocker: Unlocker;

  constructor(unlocker: Unlocker) {
    this.#unlocker = unlocker;
  }

  async addBytes(material: Material, bytes: Buffer, wrappings: number): Promise<void> {
    if (looksLikeDer(bytes))
      return addDer(material, bytes, "The binary certificate, key or PKCS#12 data", this.#unlocker);
    if (addForeign(material, bytes)) return;

    const fields = splitFields(decodeText(bytes));
    this.#unlocker.offer(fields.passphrase);
    for (const text of fields.contents) await this.#addText(material, text, wrappings);
    for (const text of fields.serverCas) {
      const before = this.serverCas.certificates.length;
      await this.#addText(this.serverCas, text, wrappings);
      if (this.serverCas.certificates.length === before) {
        throw invalidIdentity(
          "serverCa holds no certificate.",
          "Put the server's CA there as PEM, or remove the field.",
        );
      }
    }
  }

  async #addText(material: Material, escaped: string, wrappings: number): Promise<void> {
    const text = unescapeText(escaped);
    const blocks = findPemBlocks(text);
    for (const block of blocks) {
      // `openssl ecparam -genkey` puts the curve's identifier in a block of its own.
      if (block.description === "A PEM block" && block.bytes[0] === 0x06) continue;
      if (block.dekInfo) addTraditionalKey(material, block, this.#unlocker);
      else if (!addForeign(material, block.bytes))
        await addDer(material, block.bytes, block.description, this.#unlocker);
    }
    const wrapped = blocks.length === 0 && wrappings < MAX_WRAPPINGS ? decodeBare(text) : undefined;
    // Other fields hold ids and notes that merely look like base64, and decode to noise.
    if (wrapped && (isPlausibleDer(wrapped) || isText(wrapped))) await this.addBytes(material, wrapped, wrappings + 1);
  }
}

function isPlausibleDer(bytes: Buffer): boolean {
  return looksLikeDer(bytes) && bytes.length > 64;
}

function isText(bytes: Buffer): boolean {
  return /^[\t\n\r\x20-\x7e]{32}/.test(decodeText(bytes.subarray(0, 160))) || bytes.includes("BEGIN");
}

/** Finds every key and certificate in a secret or file, by content alone. */
export async function readMaterial(input: string | Uint8Array, passphrase?: string): Promise<Contents> {
  if (input.length > MAX_INPUT_BYTES || Buffer.byteLength(input) > MAX_INPUT_BYTES) {
    throw invalidIdentity(
      "The input is over 64 KiB.",
      "Give only the key, its certificate and that certificate's chain.",
    );
  }
  // macOS and Windows encode the same accented letter differently, so such a passphrase is tried both ways.
  const forms: ("NFC" | "NFD")[] = ["NFC", "NFD"];
  for (let unlocker = new Unlocker(); ; unlocker = new Unlocker(forms.shift())) {
    unlocker.offer(passphrase);
    const [reader, material] = [new Reader(unlocker), emptyMaterial()];
    try {
      await reader.addBytes(material, Buffer.from(input), 0);
      return { ...material, serverCas: reader.serverCas.certificates };
    } catch (error) {
      const isWrong = error instanceof D1BrokerError && error.upstreamError === PASSPHRASE.wrong;
      if (!isWrong || !forms.length || !/\P{ASCII}/u.test(unlocker.passphrase ?? "")) throw error;
    }
  }
}
