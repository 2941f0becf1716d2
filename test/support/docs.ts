import { readdirSync, readFileSync } from "node:fs";

const root = new URL("../../", import.meta.url);

export const PAGES = ["README.md", ...readdirSync(new URL("docs", root)).map((name) => `docs/${name}`)];

export function readPage(path) {
  return readFileSync(new URL(path, root), "utf8");
}

export function codeBlocks(path, language) {
  return [...readPage(path).matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, "gms"))].map(([, code]) => code);
}
