import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { createProgram } from "../infra/cli/program.js";
import { D1BrokerError, ERROR_CODES } from "../lambda/core/errors.js";
import { METRIC_UNITS } from "../lambda/core/metric-names.js";
import { PAGES, readPage } from "./support/docs.js";

const missing = (page, names) => {
  expect(names.length).toBeGreaterThan(5);
  return names.filter((name) => !readPage(page).includes(`\`${name}`));
};
const matches = (file, pattern) => [...readPage(file).matchAll(pattern)].map(([, name]) => name);
const flags = (command) => [
  ...command.options.filter(({ hidden }) => !hidden).map(({ long }) => long),
  ...command.commands.flatMap(flags),
];

test("the reference gives each error code with whether to retry, and the runbook an action", () => {
  const row = (code) =>
    `${code}\` | ${new D1BrokerError({ code, stage: "sign", reason: "" }).retryable ? "yes" : "no"} |`;
  expect(missing("docs/reference.md", ERROR_CODES.map(row))).toEqual([]);
  expect(missing("docs/operations.md", [...ERROR_CODES, ...Object.keys(METRIC_UNITS)])).toEqual([]);
});

test("the reference names every prop, option, setting and flag", () => {
  const fields = (file) => matches(file, /^ {2}readonly (\w+)/gm);
  const settings = matches("lambda/core/settings.ts", /variables\.(D1_\w+)/g);
  const names = [
    ...fields("infra/cdk/broker/props.ts"),
    ...fields("lambda/client/options.ts").filter((name) => name !== "route"),
    ...[
      "infra/cdk/card-keys/d1-card-keys.ts",
      "infra/cdk/card-keys/thales-key.ts",
      "lambda/card-data/options.ts",
    ].flatMap(fields),
    ...fields("infra/emulator/emulator.ts").filter((name) => /^(sharedCache|cardData|cipherOptions)$/.test(name)),
    ...settings,
    ...flags(createProgram()),
  ];
  expect(missing("docs/reference.md", names)).toEqual([]);
});

test.each(PAGES)("the links in %s lead somewhere", (page) => {
  const anchors = (file) =>
    matches(file, /^#+ (.*)/gm).map((title) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const broken = matches(page, /\]\(([^)]+)\)/g).filter((link) => {
    const [path, anchor] = link.split("#");
    const file = path ? join(dirname(page), path) : page;
    return !existsSync(file) || (anchor && !anchors(file).includes(anchor));
  });
  expect(broken).toEqual([]);
});
