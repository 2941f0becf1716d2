const RTF_TOKEN =
  /\\u(-?\d{1,5}) ?(?:\\'[0-9a-f]{2}|\?)?|\\'([0-9a-f]{2})|\\([a-z]+)-?\d* ?|\\(.)|[{}]|[^\\{}\r\n]+/gis;

/** Groups that hold no text of the document. */
const RTF_TABLES = new Set(["*", "fonttbl", "colortbl", "stylesheet", "info", "pict", "header", "footer"]);

const RTF_CHARACTERS = new Map([
  ...["par", "line", "cell", "\n", "\r"].map((word) => [word, "\n"] as const),
  ...["endash", "emdash", "_"].map((word) => [word, "-"] as const),
  ...["tab", "~"].map((word) => [word, " "] as const),
  ...["{", "}", "\\"].map((symbol) => [symbol, symbol] as const),
]);

/** The text of an RTF document. Any other text is given back as it is. */
export function stripRtf(rtf: string): string {
  if (!rtf.trimStart().startsWith("{\\rtf")) return rtf;
  let text = "";
  let depth = 0;
  let hiddenFrom = Number.POSITIVE_INFINITY;
  for (const [token, unit, hex, word, symbol] of rtf.matchAll(RTF_TOKEN)) {
    const control = word ?? symbol;
    if (token === "{") depth++;
    else if (token === "}") hiddenFrom = --depth < hiddenFrom ? Number.POSITIVE_INFINITY : hiddenFrom;
    else if (depth >= hiddenFrom) continue;
    else if (control && RTF_TABLES.has(control)) hiddenFrom = depth;
    else if (control) text += RTF_CHARACTERS.get(control) ?? "";
    else text += unit || hex ? String.fromCharCode(hex ? Number.parseInt(hex, 16) : Number(unit)) : token;
  }
  return text;
}
