// Finds a method override wherever a web framework would read one. Frameworks parse a request in different ways, so each
// function here looks for what any of them might see.
import querystring from "node:querystring";
import { isRecord, parseJson } from "../core/untrusted-input.js";

/** Servers ignore case, and PHP and CGI turn other punctuation into "_". */
function normalize(name: string): string {
  return name.toLowerCase().replace(/[^a-z0-9]+/g, "_");
}

/** The one name that is also read from JSON, by Laravel, Slim and Express. */
const METHOD_FIELD = "_method";

const OVERRIDE_NAMES = new Set(
  [
    // The field of Rack, Symfony, Laravel, Spring and Express.
    METHOD_FIELD,
    // The usual header. ASP.NET also reads it from a form or the query.
    "X-HTTP-Method-Override",
    // The headers of OData and of IBM.
    "X-HTTP-Method",
    "X-Method-Override",
    // The parameter of Google's APIs, which also covers Salesforce's _HttpMethod.
    "$httpMethod",
    // Names that gateways are often configured with.
    "X-Method",
    "HTTP-Method",
    "httpMethod",
    "HTTP-Method-Override",
    "Method-Override",
    "methodOverride",
  ].map(normalize),
);

export function isOverrideName(name: string): boolean {
  return OVERRIDE_NAMES.has(normalize(name));
}

/** Rack and qs read "[a]" as "a", "a[b]" is a part of "a", and PHP ends a name at a zero byte. */
function isOverrideField(name: string): boolean {
  const [topLevelName = ""] = /[^[\]\0]+/.exec(name) ?? [];
  return isOverrideName(topLevelName);
}

/** For a query or a URL-encoded form. */
export function hasOverrideParameter(text: string): boolean {
  return text.split(/[?&;]/).some((pair) => {
    const [name = ""] = pair.split("=", 1);
    return isOverrideField(querystring.unescape(name));
  });
}

function hasOverrideInJson(text: string): boolean {
  const mayNameMethod = /_method|\\u/i.test(text);
  const json = mayNameMethod ? parseJson(text.replace(/^\ufeff/, "")) : undefined;
  return isRecord(json) && Object.keys(json).some((name) => name.toLowerCase() === METHOD_FIELD);
}

/** A part's headers, from the first that can name it. The boundary is ignored, because parsers disagree about it. */
const PART_HEADERS = /content-(?:disposition|id)\s*:.*?(?:\r\n\r\n|$)/gis;

/** Rack takes the Content-ID of a part that has no name. */
const PART_NAME = /(?:\bname\s*=|content-id\s*:)[\s"']*([^\s"';,()<>@:/?=]*)/gi;

/** RFC 2231 and RFC 2047 could hide any name, and RFC 7578 lets no sender of a form use them for it. */
const ENCODED_PART_NAME = /\bname\s*(?:\*|=[\s"']*=\?)/i;

/** A line break that no new header follows. */
const FOLD = /\r?\n(?![\w-]+:)/g;

function hasOverrideInMultipart(text: string): boolean {
  for (const [headers] of text.matchAll(PART_HEADERS)) {
    for (const reading of [headers, headers.replace(FOLD, "")]) {
      const unescaped = reading.replaceAll("\\", "");
      if (ENCODED_PART_NAME.test(unescaped)) return true;
      const names = [...unescaped.matchAll(PART_NAME)].map(([, name = ""]) => querystring.unescape(name));
      if (names.some(isOverrideField)) return true;
    }
  }
  return false;
}

export function hasOverrideInBody(text: string, contentType: string): boolean {
  // Rack reads a body with no media type as a form.
  const mayBeForm = /^\s*(?:[;,]|$)|urlencoded/i.test(contentType);
  if (mayBeForm && hasOverrideParameter(text)) return true;
  const mayBeMultipart = /multipart\//i.test(contentType);
  if (mayBeMultipart && hasOverrideInMultipart(text)) return true;
  return hasOverrideInJson(text);
}
