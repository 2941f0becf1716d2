import "reflect-metadata";
import { KeyObject, webcrypto } from "node:crypto";
import * as x509 from "@peculiar/x509";

const P256 = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" } as const;
const DAY_MS = 86_400_000;
const CA_VALIDITY = { fromDays: -30, untilDays: 3650 };

/** A certificate's dates, in days from now. */
export interface Validity {
  /**
   * The first day on which it is valid.
   * @default -1
   */
  readonly fromDays?: number;
  /**
   * The day on which it expires.
   * @default 365
   */
  readonly untilDays?: number;
}

export interface KeyAndCertificate {
  readonly key: string;
  readonly certificate: string;
}

function generateKeys(): Promise<webcrypto.CryptoKeyPair> {
  return webcrypto.subtle.generateKey(P256, true, ["sign", "verify"]);
}

function dates({ fromDays = -1, untilDays = 365 }: Validity) {
  return { notBefore: new Date(Date.now() + fromDays * DAY_MS), notAfter: new Date(Date.now() + untilDays * DAY_MS) };
}

function pem(certificate: x509.X509Certificate): string {
  return `${certificate.toString("pem").trim()}\n`;
}

function leafExtensions(usage: x509.ExtendedKeyUsage): x509.Extension[] {
  return [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
    new x509.ExtendedKeyUsageExtension([usage]),
  ];
}

/** A CA whose key exists only in this process. */
export class CertificateAuthority {
  readonly certificate: string;
  readonly #own: x509.X509Certificate;
  readonly #keys: webcrypto.CryptoKeyPair;

  private constructor(own: x509.X509Certificate, keys: webcrypto.CryptoKeyPair) {
    this.certificate = pem(own);
    this.#own = own;
    this.#keys = keys;
  }

  /** A root, or with `parent` an intermediate. */
  static async create(
    commonName: string,
    parent?: CertificateAuthority,
    validity: Validity = {},
  ): Promise<CertificateAuthority> {
    const keys = await generateKeys();
    const subject = `CN=${commonName}`;
    const certificate = await x509.X509CertificateGenerator.create({
      subject,
      issuer: parent ? parent.#own.subjectName : subject,
      publicKey: keys.publicKey,
      signingKey: (parent ? parent.#keys : keys).privateKey,
      signingAlgorithm: P256,
      ...dates({ ...CA_VALIDITY, ...validity }),
      extensions: [
        new x509.BasicConstraintsExtension(true, undefined, true),
        new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
        await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
      ],
    });
    return new CertificateAuthority(certificate, keys);
  }

  issueServer(): Promise<KeyAndCertificate> {
    const names = new x509.SubjectAlternativeNameExtension([
      { type: "ip", value: "127.0.0.1" },
      { type: "dns", value: "localhost" },
    ]);
    return this.#issueWithKey("CN=localhost", [...leafExtensions(x509.ExtendedKeyUsage.serverAuth), names], {});
  }

  issueClient(commonName: string, validity: Validity = {}): Promise<KeyAndCertificate> {
    return this.#issueWithKey(`CN=${commonName}`, leafExtensions(x509.ExtendedKeyUsage.clientAuth), validity);
  }

  /** Issues a client certificate, if the request meets Thales's rules for a CSR. */
  async signRequest(csrPem: string, validity: Validity = {}): Promise<string> {
    const csr = new x509.Pkcs10CertificateRequest(csrPem);
    if (!(await csr.verify())) throw new Error("The CSR's signature does not verify.");
    const key: { name: string; namedCurve?: string; modulusLength?: number } = csr.publicKey.algorithm;
    if (key.namedCurve !== "P-256" && key.modulusLength !== 4096) {
      throw new Error("The CSR's key must be P-256 or RSA 4096.");
    }
    if (csr.signatureAlgorithm.hash.name !== "SHA-256") throw new Error("The CSR must be signed with SHA-256.");
    const missing = ["C", "ST", "L", "O", "OU", "CN"].filter((field) => !csr.subjectName.getField(field).length);
    if (missing.length) throw new Error(`The CSR's subject lacks ${missing.join(", ")}.`);
    return this.#issue(csr.subjectName, csr.publicKey, leafExtensions(x509.ExtendedKeyUsage.clientAuth), validity);
  }

  async #issueWithKey(subject: string, extensions: x509.Extension[], validity: Validity): Promise<KeyAndCertificate> {
    const { publicKey, privateKey } = await generateKeys();
    const key = KeyObject.from(privateKey).export({ format: "pem", type: "pkcs8" }).toString();
    return { key, certificate: await this.#issue(subject, publicKey, extensions, validity) };
  }

  async #issue(
    subject: string | x509.Name,
    publicKey: x509.PublicKey | webcrypto.CryptoKey,
    extensions: x509.Extension[],
    validity: Validity,
  ): Promise<string> {
    const certificate = await x509.X509CertificateGenerator.create({
      subject,
      issuer: this.#own.subjectName,
      publicKey,
      signingKey: this.#keys.privateKey,
      signingAlgorithm: P256,
      ...dates(validity),
      extensions: [...extensions, await x509.AuthorityKeyIdentifierExtension.create(this.#keys.publicKey)],
    });
    return pem(certificate);
  }
}
