import { type AsnType, fromBER, Integer, Sequence } from "asn1js";
import { D1BrokerError } from "../errors.js";

const HALF_BYTES = 32;
const MAX_DER_BYTES = 72;

const INTEGER_TAG = 0x02;
const SEQUENCE_TAG = 0x30;
const SIGN_BIT = 0x80;

/** The order of the P-256 group (SEC 2 section 2.4.2). r and s lie between 0 and it. */
const ORDER = Buffer.from("ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551", "hex");

function malformed(problem: string): D1BrokerError {
  const reason = `The signature from KMS is not a DER ECDSA P-256 signature: ${problem}.`;
  return new D1BrokerError({ code: "SIGNATURE_MALFORMED", stage: "sign", reason });
}

function parse(der: Uint8Array): AsnType | undefined {
  try {
    const { offset, result } = fromBER(der);
    return offset === -1 ? undefined : result;
  } catch {
    return undefined;
  }
}

function toHalf(name: "r" | "s", content: Uint8Array): Buffer {
  const [first = 0, second = 0] = content;
  if (content.every((byte) => byte === 0)) throw malformed(`${name} is zero`);
  if (first >= SIGN_BIT) throw malformed(`${name} is negative`);
  if (first === 0 && second < SIGN_BIT) throw malformed(`${name} has a needless leading zero`);

  const magnitude = first === 0 ? content.subarray(1) : content;
  if (magnitude.length > HALF_BYTES) throw malformed(`${name} is too large`);
  const half = Buffer.alloc(HALF_BYTES);
  half.set(magnitude, HALF_BYTES - magnitude.length);
  if (half.compare(ORDER) >= 0) throw malformed(`${name} is too large`);
  return half;
}

/** Converts KMS's DER signature (RFC 3279 section 2.2.3) to the 64-byte r||s of RFC 7518 section 3.4. */
export function derToJose(der: Uint8Array): Buffer {
  if (der.length > MAX_DER_BYTES) throw malformed("it is too long");
  const sequence = parse(der);
  const [r, s, ...more] = sequence instanceof Sequence ? sequence.valueBlock.value : [];
  if (!(r instanceof Integer && s instanceof Integer) || more.length) throw malformed("it is not two integers");

  // asn1js reads BER, and lets wrong lengths and trailing bytes through. DER has exactly one encoding.
  const rBytes = r.valueBlock.valueHexView;
  const sBytes = s.valueBlock.valueHexView;
  const content = [INTEGER_TAG, rBytes.length, ...rBytes, INTEGER_TAG, sBytes.length, ...sBytes];
  if (!Buffer.from([SEQUENCE_TAG, content.length, ...content]).equals(der)) {
    throw malformed("it has trailing bytes or a wrong length");
  }
  return Buffer.concat([toHalf("r", rBytes), toHalf("s", sBytes)]);
}
