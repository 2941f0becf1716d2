import { fileURLToPath } from "node:url";

export const root = fileURLToPath(new URL("../..", import.meta.url));

// As in a user's own shell: npm's settings for this run, and this repository's tools, are not passed on.
export const env = {
  ...Object.fromEntries(
    Object.keys(process.env)
      .filter((name) => /^npm_/.test(name))
      .map((name) => [name, undefined]),
  ),
  PATH: process.env.PATH.split(":")
    .filter((folder) => !folder.startsWith(root))
    .join(":"),
  CDK_DOCKER: "false",
  CDK_DISABLE_CLI_TELEMETRY: "true",
  CDK_DISABLE_VERSION_CHECK: "true",
};
