import { type AsnType, Constructed, fromBER, Integer, ObjectIdentifier, OctetString, Primitive } from "asn1js";

/** The classes of tag, as asn1js numbers them. */
const UNIVERSAL_CLASS = 1;
const CONTEXT_CLASS = 3;

const MAX_INTEGER_BYTES = 8;

/** A checked view of an ASN.1 value: each accessor throws a `TypeError` if the value has another shape. */
export class Asn1Node {
  readonly #value: AsnType;

  private constructor(value: AsnType) {
    this.#value = value;
  }

  static parse(ber: Uint8Array): Asn1Node {
    const { offset, result } = fromBER(ber);
    if (offset === -1) throw new TypeError("Not ASN.1");
    return new Asn1Node(result);
  }

  get children(): Asn1Node[] {
    const value = this.#value;
    return value instanceof Constructed ? value.valueBlock.value.map((child) => new Asn1Node(child)) : [];
  }

  /** The descendant at a path of child indexes. */
  at(...path: number[]): Asn1Node {
    return path.reduce<Asn1Node>((node, index) => {
      const child = node.children[index];
      if (!child) throw new TypeError("Missing element");
      return child;
    }, this);
  }

  /** The tag number, or `undefined` for a context-specific tag. */
  get universalTag(): number | undefined {
    return this.#value.idBlock.tagClass === UNIVERSAL_CLASS ? this.#value.idBlock.tagNumber : undefined;
  }

  get contextTag(): number | undefined {
    return this.#value.idBlock.tagClass === CONTEXT_CLASS ? this.#value.idBlock.tagNumber : undefined;
  }

  get oid(): string {
    if (!(this.#value instanceof ObjectIdentifier)) throw new TypeError("Not an object identifier");
    return this.#value.getValue();
  }

  get integer(): number {
    const value = this.#value;
    if (!(value instanceof Integer) || value.valueBlock.valueHexView.length > MAX_INTEGER_BYTES) {
      throw new TypeError("Not a count");
    }
    return Number(value.toBigInt());
  }

  /** The content of an OCTET STRING, which BER may split into pieces or tag implicitly. */
  get octets(): Buffer {
    const value = this.#value;
    if (value instanceof OctetString) return Buffer.from(value.getValue());
    if (value instanceof Primitive) return Buffer.from(value.valueBlock.valueHexView);
    if (this.contextTag === undefined) throw new TypeError("Not an octet string");
    return Buffer.concat(this.children.map((piece) => piece.octets));
  }

  /** The value as it was encoded. */
  get encoded(): Buffer {
    return Buffer.from(this.#value.valueBeforeDecodeView);
  }
}
