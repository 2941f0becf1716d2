import fc from "fast-check";
import { expect, test } from "vitest";
import { resolveUrl } from "../../../lambda/client/call/api-url.js";
import { d1Path } from "../../../lambda/client/index.js";

const ORIGIN = "https://d1.test";

test.each([
  "/cards/../../../../v2/issuers/I/cards/other/credentials",
  "/cards/%2e%2E/x",
  "/cards/.%2e/x",
  "/cards\\..\\x",
  "/cards/.\t./x",
  "/cards/.\n.",
  "/cards/.. ",
  "/cards/..?a=1",
  "/cards/..#part",
  "/cards/..%2fx",
  "/cards/%252e%252e%255cx",
  "/cards/%zz/%2e%2e/x",
  "/cards/..;a/x",
  "/cards/\uff0e\uff0e/x",
  "../x",
  "https:../x",
  `${ORIGIN}/cards/../x`,
])("%j is refused", (target) => {
  expect(() => resolveUrl(ORIGIN, target)).toThrow('".." segment');
});

test.each(["/cards/a..b", "/cards/..a/...", "/cards?from=../x", "/cards/a%2Fb", "/cards/100%"])(
  "%j is sent as it is",
  (path) => {
    expect(resolveUrl(ORIGIN, path).href).toBe(ORIGIN + path);
  },
);

const id = fc.string({ unit: fc.constantFrom(..."./\\?#%;a \t\n&=é", "..", "%2e", "%2f"), maxLength: 6 });

test("no id, however it is inserted, leads to path traversal", () => {
  const staysInside = (value) => {
    try {
      return resolveUrl(ORIGIN, `/cards/${value}`).pathname.startsWith("/cards/");
    } catch (error) {
      return error.code === "INVALID_REQUEST";
    }
  };
  fc.assert(fc.property(id, staysInside), { numRuns: 3000 });
});

test("d1Path keeps each value to its own segment or parameter", () => {
  const values = id.filter((value) => !["", ".", ".."].includes(value));
  fc.assert(
    fc.property(values, id, (segment, parameter) => {
      const url = new URL(d1Path`/cards/${segment}/state?q=${parameter}`, ORIGIN);
      expect(url.pathname.split("/").map(decodeURIComponent)).toEqual(["", "cards", segment, "state"]);
      expect([...url.searchParams]).toEqual([["q", parameter]]);
      expect(url.hash).toBe("");
    }),
    { numRuns: 500 },
  );
});

test.each(["", ".", "..", undefined, null, {}, ["a"], Number.NaN, "\ud800"])("d1Path refuses %j", (value) => {
  expect(() => d1Path`/issuers/${7}/cards/${value}`).toThrow("Value 2 of the path");
});

test("d1Path refuses to be called as a function, which would encode nothing", () => {
  expect(() => d1Path("/cards/1")).toThrow("as a tag");
});
