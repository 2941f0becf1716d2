// What the bundles took from other packages, for licences and for scanners.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

/** The folder of the innermost package in a path, with its scope if it has one. */
const PACKAGE_FOLDER = /^.*node_modules\/(?:@[^/]+\/)?[^/]+/;

const NOTICE_SEPARATOR = `\n${"-".repeat(80)}\n`;

const manifestIn = (folder) => JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));

/** Each package that has code in some bundles, once. */
function bundledPackages(metafiles) {
  const inputs = metafiles.flatMap(({ outputs }) =>
    Object.values(outputs).flatMap((output) => Object.keys(output.inputs)),
  );
  const folders = inputs.map((input) => PACKAGE_FOLDER.exec(input)?.[0]).filter(Boolean);
  const found = [...new Set(folders)].filter(existsSync).map((folder) => ({ ...manifestIn(folder), folder }));
  const byVersion = new Map(found.map((one) => [`${one.name}@${one.version}`, one]));
  return [...byVersion.keys()].sort().map((key) => byVersion.get(key));
}

export function licenceNotices(metafiles) {
  const entries = bundledPackages(metafiles).map(({ name, version, license, folder }) => {
    const files = readdirSync(folder).filter((file) => /^(licen[sc]e|notice)/i.test(file));
    const texts = files.map((file) => readFileSync(join(folder, file), "utf8"));
    return [`${name} ${version} (${license})`, ...texts].join("\n\n");
  });
  return entries.join(NOTICE_SEPARATOR);
}

function component({ name, version, license }) {
  const purl = `pkg:npm/${name.replace("@", "%40")}@${version}`;
  return { type: "library", "bom-ref": purl, name, version, purl, licenses: [{ expression: license }] };
}

/** A CycloneDX list. It has no timestamp, so that the same code makes the same Lambda asset. */
export function cycloneDx(metafiles) {
  const own = component(manifestIn("."));
  const components = bundledPackages(metafiles).map(component);
  const dependencies = [{ ref: own.purl, dependsOn: components.map(({ purl }) => purl) }];
  const list = {
    bomFormat: "CycloneDX",
    specVersion: "1.5",
    version: 1,
    metadata: { component: own },
    components,
    dependencies,
  };
  return `${JSON.stringify(list, undefined, 2)}\n`;
}
