import { expect, onTestFinished, test, vi } from "vitest";
import { describeSyntaxError } from "../../lambda/core/json-syntax.js";

const LINES = ["[", ...Array(1000).fill('  { "a": 1 },'), "  {}", "]"];

test.each([1, 2, 500, 1002, 1003])(
  "an error in line %i of a long file is found without parsing each prefix",
  (line) => {
    const parse = vi.spyOn(JSON, "parse");
    onTestFinished(() => parse.mockRestore());
    expect(describeSyntaxError(LINES.with(line - 1, "oops").join("\n"))).toBe(`has a syntax error in line ${line}`);
    expect(parse.mock.calls.length).toBeLessThan(20);
  },
);

test("a long file that is only truncated ends too early", () => {
  expect(describeSyntaxError(LINES.slice(0, -1).join("\n"))).toBe("ends too early, in line 1002");
});
