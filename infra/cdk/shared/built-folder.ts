import { createRequire } from "node:module";
import { join } from "node:path";

/** The folder of one of the package's prebuilt bundles. The package finds itself by name, from source and bundle alike. */
export function builtFolder(bundle: string): string {
  return join(createRequire(import.meta.url).resolve("d1-token-broker/package.json"), "../dist", bundle);
}
