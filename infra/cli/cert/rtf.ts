/** The kinds of token, in the order in which they are tried. Bare line breaks match none, since RTF ignores them. */
const TOKEN_PATTERNS = [
  // A UTF-16 code unit, with the fallback character that follows it for older readers.
  /\\u(?<codeUnit>-?\d{1,5}) ?(?:\\'[0-9a-f]{2}|\?)?/,
  // A byte in hex.
  /\\'(?<hexByte>[0-9a-f]{2})/,
  // A control word, with any numeric parameter and the space that ends it.
  /\\(?<word>[a-z]+)-?\d* ?/,
  // A control symbol.
  /\\(?<symbol>.)/,
  // The start or end of a group.
  /[{}]/,
  // Plain text.
  /[^\\{}\r\n]+/,
];

const TOKEN = new RegExp(TOKEN_PATTERNS.map(({ source }) => source).join("|"), "gis");

/** The controls that mark a group as holding no text of the document. */
const SKIPPED_DESTINATIONS = new Set(["*", "fonttbl", "colortbl", "stylesheet", "info", "pict", "header", "footer"]);

/** The controls that stand for a character. Any other is formatting. */
const CONTROL_TEXT = new Map([
  ...["par", "line", "cell", "\n", "\r"].map((word) => [word, "\n"] as const),
  ...["endash", "emdash", "_"].map((word) => [word, "-"] as const),
  ...["tab", "~"].map((word) => [word, " "] as const),
  ...["{", "}", "\\"].map((symbol) => [symbol, symbol] as const),
]);

function controlOf(token: RegExpMatchArray): string | undefined {
  return token.groups?.word ?? token.groups?.symbol;
}

function textOf(token: RegExpMatchArray): string {
  const control = controlOf(token);
  if (control) return CONTROL_TEXT.get(control) ?? "";
  const { codeUnit, hexByte } = token.groups ?? {};
  if (hexByte) return String.fromCharCode(Number.parseInt(hexByte, 16));
  if (codeUnit) return String.fromCharCode(Number(codeUnit));
  return token[0];
}

/** The text of an RTF document. Any other text is given back as it is. */
export function stripRtf(rtf: string): string {
  if (!rtf.trimStart().startsWith("{\\rtf")) return rtf;
  let text = "";
  let depth = 0;
  // The depth of the group that is being skipped, if there is one.
  let skippedDepth: number | undefined;
  for (const token of rtf.matchAll(TOKEN)) {
    if (token[0] === "{") {
      depth++;
    } else if (token[0] === "}") {
      if (depth === skippedDepth) skippedDepth = undefined;
      depth--;
    } else if (skippedDepth === undefined) {
      const startsSkippedGroup = SKIPPED_DESTINATIONS.has(controlOf(token) ?? "");
      if (startsSkippedGroup) skippedDepth = depth;
      else text += textOf(token);
    }
  }
  return text;
}
