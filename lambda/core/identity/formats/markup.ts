const ENTITIES: Readonly<Record<string, string>> = {
  nbsp: " ",
  quot: '"',
  gt: ">",
  plus: "+",
  sol: "/",
  equals: "=",
  ndash: "-",
  mdash: "-",
  hyphen: "-",
  minus: "-",
  shy: "",
  zwnj: "",
};

/** PEM in an attribute, or lines of it between a stray "<" and the ">" of a quoted mail. */
const HOLDS_PEM = /BEGIN|-END|\n[A-Za-z0-9+/]{16,}={0,2}(?:\r?\n|>)/;

/** An opening or closing tag, or a comment or doctype. */
const TAG = /<\/?[a-z][\w:]{0,15}(?:\s[^<>]*|\/)?>|<![^<>]*>/gi;

const ENTITY = /&(?:#x([0-9a-f]{1,4})|#(\d{1,5})|([a-z]{2,6}));/gi;

function decodeEntity(entity: string, hex?: string, decimal?: string, name = ""): string {
  if (hex) return String.fromCharCode(Number.parseInt(hex, 16));
  if (decimal) return String.fromCharCode(Number(decimal));
  return ENTITIES[name] ?? entity;
}

/** Takes HTML's tags and entities out of text. What only looks like a tag stays. */
export function stripHtml(text: string): string {
  return text
    .replace(/<br ?\/?>/g, "\n")
    .replace(TAG, (tag) => (HOLDS_PEM.test(tag) ? tag : ""))
    .replace(ENTITY, decodeEntity);
}
