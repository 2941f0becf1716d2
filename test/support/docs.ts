// Reads the manual's pages and their examples, so that tests can check and run them.
import { readdirSync, readFileSync } from "node:fs";

const root = new URL("../../", import.meta.url);

/** The paths of the Markdown pages that the tests check. */
export const PAGES = [
  "README.md",
  "CONTRIBUTING.md",
  "SECURITY.md",
  "lambda/example/README.md",
  ...readdirSync(new URL("docs", root)).map((name) => `docs/${name}`),
];

export function readPage(path) {
  return readFileSync(new URL(path, root), "utf8");
}

/** A page's examples in one language, also those that are indented under a step. */
export function codeBlocks(path, language) {
  const blocks = readPage(path).matchAll(new RegExp(`^( *)\`\`\`${language}\\n(.*?)^\\1\`\`\``, "gms"));
  return [...blocks].map(([, indent, code]) => code.replace(new RegExp(`^${indent}`, "gm"), ""));
}
