export const lineAt = (text: string, index: number) => text.slice(0, index).split(/\r\n?|\n/).length;

/** Whether the text is valid JSON, or could become so if more followed. */
function isJsonPrefix(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch (error) {
    const { message } = error as SyntaxError;
    const position = Number(/JSON at position (\d+)/.exec(message)?.[1]);
    return message.startsWith("Unexpected end") || position >= text.length;
  }
}

/** `JSON.parse` gives no position for some errors, so this finds the first line at which it fails, by binary search. */
function firstInvalidLine(lines: readonly string[]): number {
  let low = 0;
  let high = lines.length;
  while (low < high) {
    const middle = Math.floor((low + high) / 2);
    if (isJsonPrefix(`${lines.slice(0, middle + 1).join("\n")}\n`)) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Names what a word processor or a web page may have put into a line. */
function pasteHint(line: string): string {
  if (/[\u2018\u2019\u201c\u201d]/.test(line)) return ", which has curly quotes";
  if (/[\u00a0\p{Cf}]/u.test(line)) return ", which has a no-break space or an invisible character";
  return "";
}

/** Says where the text stops being JSON. It quotes nothing. */
export function describeSyntaxError(text: string): string {
  const lines = text.split(/\r\n?|\n/);
  const index = firstInvalidLine(lines);
  const line = lines[index];
  if (line === undefined) return `ends too early, in line ${lineAt(text, text.trimEnd().length)}`;
  return `has a syntax error in line ${index + 1}${pasteHint(line)}`;
}
