import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";

/** A path under `dist`. Sources and bundles both lie two folders below the package's root. */
export function builtPath(relative: string): string {
  const path = fileURLToPath(new URL(`../../dist/${relative}`, import.meta.url));
  if (!existsSync(path)) throw new Error(`${path} is missing. Run \`npm run build\`.`);
  return path;
}
