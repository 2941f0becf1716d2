// A user's CDK project that has this package installed and deploys to MiniStack.
import { cpSync, rmSync } from "node:fs";
import { join } from "node:path";
import { ACCOUNT_ID, REGION } from "./ministack.js";
import { describeStack } from "./stack.js";

const APP = '--app "npx tsx app.ts"';

/** Run it once for an account. Naming the environment saves a synthesis. */
export async function bootstrap({ admin }) {
  await admin.sh(`npx cdk bootstrap aws://${ACCOUNT_ID}/${REGION} --no-notices`);
}

/** A CDK project with some files, one of them app.ts. Its functions need the emulated D1 as `baseUrl`. */
export function createCdkProject({ admin }, name, files) {
  const shell = admin.inFolder(name);
  const project = { "package.json": {}, "package-lock.json": {}, "cdk.json": { notices: false } };
  for (const [file, content] of Object.entries({ ...project, ...files })) shell.write(file, content);

  /** Installs the package that was built in a folder, in place of any other. */
  function install(folder) {
    const installed = join(shell.cwd, "node_modules/d1-token-broker");
    rmSync(installed, { recursive: true, force: true });
    for (const path of ["package.json", "dist"]) cpSync(join(folder, path), join(installed, path), { recursive: true });
  }
  install(".");

  return {
    install,
    async deploy(stackName) {
      await shell.sh(`npx cdk deploy ${stackName} ${APP} --require-approval never`);
      return describeStack(shell, stackName);
    },
  };
}
