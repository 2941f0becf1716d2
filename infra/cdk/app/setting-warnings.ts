import { isDeepStrictEqual } from "node:util";
import type { Stack } from "aws-cdk-lib";
import { parseJson, printable } from "../../../lambda/core/untrusted-input.js";
import { warn } from "../shared/environment.js";
import type { Settings } from "./context.js";

/** Whether a value, which `-c` gives as text, says the same as the one in cdk.json. */
function isSaved(value: unknown, saved: unknown): boolean {
  if (value === "") return !saved;
  const forms = [value, parseJson(String(value)), String(value).split(",")];
  return (
    forms.some((form) => isDeepStrictEqual(form, saved ?? false)) ||
    (typeof value !== "object" && String(value) === saved)
  );
}

/** Warns of each flag that the next deploy would lose, and of each name that the stack did not read. */
export function warnOfSettings(stack: Stack, settings: Settings, saved: Readonly<Record<string, unknown>>): void {
  const given: Record<string, unknown> = stack.node.getAllContext();
  for (const name of settings.names) {
    // A deploy that forgets a required setting fails, unless cdk.json has a value to fall back on.
    if (settings.isRequired(name) && !saved[name]) continue;
    // Without a stackName, another environment is another stack.
    if (name === "environment" && !given.stackName) continue;
    const value = given[name] ?? undefined;
    if (value === undefined || isSaved(value, saved[name])) continue;
    const shown = printable(typeof value === "string" ? value : JSON.stringify(value));
    const message = `${name}=${shown} is not in cdk.json, so a deploy without this -c flag would undo it. Put it in the context of cdk.json.`;
    warn(stack, `${name}NotSaved`, message);
  }
  for (const name of settings.unread(Object.keys(given))) {
    warn(
      stack,
      `${name}Unknown`,
      `${name} is not a setting, and has no effect. See "Settings in cdk.json" in docs/reference.md.`,
    );
  }
}
