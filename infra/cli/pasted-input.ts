// Commands and files are often pasted from a mail, a chat or a terminal, and Windows shells change arguments.
import { existsSync } from "node:fs";
import { amend, type D1BrokerError } from "../../lambda/core/errors.js";
import { invalidRequest } from "../../lambda/core/protocol.js";

/** Zero-width characters and direction marks, such as Windows puts before a copied path. */
const INVISIBLE = /[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]/g;

const LEADING_INVISIBLE = new RegExp(`^${INVISIBLE.source}+`);

/** A name or a file may really look like any of these. No hint quotes the argument, which could be card data. */
const DAMAGE: readonly (readonly [pattern: RegExp, problem: string, fix: string])[] = [
  [/^-?[\u2010-\u2015\u2212]+[a-z]/, "starts with a long dash", "Type an option with two hyphens, as in --json."],
  [/^(?:--[\w-]+=)?[\u201c\u201e\u2018]/, "has curly quotes", "Type straight quotes in their place."],
  [
    /^(?:--[\w-]+=)?(["'])(?![{[])[^"']*\1$/,
    "still has its quotes",
    "Use one pair of quotes. In cmd.exe, they must be double quotes.",
  ],
  [/\u00a0--|^--[\w-]+\u00a0/, "has a no-break space beside an option", "Type an ordinary space in its place."],
];

function refuseInlineJson(path: string): void {
  const looksLikeJson = /^['"\s]*[{[]/.test(path);
  if (!looksLikeJson || existsSync(path)) return;
  throw invalidRequest(
    "--data takes a file, and was given JSON.",
    'Save the JSON in a file, or pipe it in with "--data -".',
  );
}

/** Removes invisible characters, unless they are part of a file's name. */
function cleanValue(given: string, option: string | undefined): string {
  const trimmed = given.replace(LEADING_INVISIBLE, "").replace(/\r$/, "");
  const existing = [given, trimmed].find((path) => existsSync(path));
  if (existing !== undefined) return existing;
  return option === "--out" ? trimmed : trimmed.replace(INVISIBLE, "");
}

/** Removes what cannot have been meant from the arguments. */
export function cleanArguments(args: readonly string[]): string[] {
  return args.map((given, index) => {
    const [prefix = "", ownOption] = /^(--[\w-]+)=/.exec(given) ?? [];
    const option = ownOption ?? args[index - 1];
    const value = cleanValue(given.slice(prefix.length), option);
    // Checked before parsing, because a shell may have split the JSON into several arguments.
    if (option === "--data") refuseInlineJson(value);
    return prefix + value;
  });
}

/** Adds a hint to a command's error, if an argument looks as if a mail program or a shell had changed it. */
export function withPasteHint(error: D1BrokerError, args: readonly string[]): D1BrokerError {
  for (const [index, arg] of args.entries()) {
    const [, problem, fix] = DAMAGE.find(([pattern]) => pattern.test(arg)) ?? [];
    if (!problem) continue;
    return amend(error, { fix: `${error.fix} Argument ${index + 1} ${problem}, as pasted text often does. ${fix}` });
  }
  return error;
}

/** Whether text starts and ends with a quotation mark, and has no other. */
export function isInQuotes(text: string): boolean {
  return /^\p{Quotation_Mark}\P{Quotation_Mark}*\p{Quotation_Mark}$/u.test(text);
}

/** Git Bash turns an argument that starts with a slash into a path under its own folder. */
export function refuseWindowsPath(name: string, value: string, otherFix = ""): void {
  if (!/^[A-Za-z]:[\\/]/.test(value)) return;
  const fix = `In Git Bash, put MSYS_NO_PATHCONV=1 before the command${otherFix}.`;
  throw invalidRequest(`${name} is a Windows path. Git Bash rewrites an argument that starts with a slash.`, fix);
}

/** Removes the indentation and the ">" of a quoted mail from each line, and makes the line ends LF. */
export function unquoteLines(text: string): string {
  return text
    .replace(INVISIBLE, "")
    .replace(/\r\n?/g, "\n")
    .replaceAll("\u00a0", " ")
    .replace(/^[> \t]+/gm, "");
}
