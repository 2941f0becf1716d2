import type { KeyObject } from "node:crypto";
import type { D1Cards } from "./cards.js";

export const KEY_USES = ["signing", "card", "login"] as const;

/** What D1 does with a public key: verify assertions, encrypt card data, or verify login tokens. */
export type KeyUse = (typeof KEY_USES)[number];

export interface PublicKeyEntry {
  readonly kid: string;
  readonly publicKey: KeyObject;
  /** Set if whoever sent the key said what it is for. */
  readonly use?: KeyUse;
}

/** Where each part of D1 keeps the issuer's keys. A part that was not started is missing. */
export interface KeyHolders {
  readonly signingKeys: Map<string, KeyObject>;
  readonly loginKeys?: Map<string, KeyObject>;
  readonly cards?: D1Cards;
}

/** The issuer's public keys, as Thales records them. */
export class KeyRegistry {
  readonly #holders: KeyHolders;
  /** Every key that has had a use, the latest first. */
  readonly #history: Required<PublicKeyEntry>[];

  constructor(holders: KeyHolders) {
    const { cards, loginKeys = [] } = holders;
    this.#holders = holders;
    this.#history = [...loginKeys].map(([kid, publicKey]) => ({ kid, publicKey, use: "login" }));
    if (cards) this.#history.push({ ...cards.issuerKey, use: "card" });
  }

  /** Registers all the keys or none, and returns those that D1 now uses. A key with no stated use keeps its last one. */
  register(entries: readonly PublicKeyEntry[]): Required<PublicKeyEntry>[] {
    const keys = entries.map((entry) => ({ ...entry, use: entry.use ?? this.#lastUse(entry.publicKey) ?? "signing" }));
    for (const key of keys) this.#check(key);
    // D1 encrypts to one key, and a rotation adds the new one at the end of the list.
    const cardKey = keys.findLast(({ use }) => use === "card");
    const used = keys.filter((key) => key.use !== "card" || key === cardKey);
    const { signingKeys, loginKeys, cards } = this.#holders;
    for (const { kid, publicKey, use } of used) {
      if (use === "signing") signingKeys.set(kid, publicKey);
      else if (use === "login") loginKeys?.set(kid, publicKey);
      else if (cards) cards.issuerKey = { kid, publicKey };
    }
    this.#history.unshift(...keys);
    return used;
  }

  retire(kid: string): void {
    const { signingKeys, loginKeys, cards } = this.#holders;
    if (cards?.issuerKey.kid === kid) throw new Error("D1 encrypts card data to that key. Register another one first.");
    const wasSigningKey = signingKeys.delete(kid);
    const wasLoginKey = loginKeys?.delete(kid);
    if (!wasSigningKey && !wasLoginKey) throw new Error("It has no key with that kid.");
  }

  #lastUse(key: KeyObject): KeyUse | undefined {
    return this.#history.find(({ publicKey }) => publicKey.equals(key))?.use;
  }

  #check({ publicKey, use }: Required<PublicKeyEntry>): void {
    const { cards, loginKeys } = this.#holders;
    if (use === "card" && !cards) throw new Error("It takes a card key only if it was started with --card-data.");
    if (use === "login" && !loginKeys) {
      throw new Error("It takes a login key only if it was started with --login-tokens.");
    }
    if (use === "card" && publicKey.asymmetricKeyDetails?.namedCurve !== "prime256v1") {
      throw new Error("A card key must be on the curve P-256.");
    }
  }
}
