// `node index.mjs` runs the proxy, and `node index.mjs health` checks a running one.
import { asBrokerError } from "../../core/errors.js";
import { invalidRequest } from "../../core/protocol.js";
import { isHealthy, runProxy } from "./program.js";

// The SDK's notice about future Node.js versions is not JSON, and nothing that an operator can act on.
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";

async function main([command, ...more]: readonly string[]): Promise<number> {
  if (command === undefined) {
    await runProxy(process.env);
    return 0;
  }
  if (command === "health" && !more.length) {
    const healthy = await isHealthy(process.env);
    return healthy ? 0 : 1;
  }
  throw invalidRequest('The only argument is "health".', "Give the settings as environment variables.");
}

main(process.argv.slice(2)).then(process.exit, (thrown: unknown) => {
  console.error(
    JSON.stringify({ time: new Date(), message: "not started", ...asBrokerError(thrown, "settings").toJSON() }),
  );
  process.exit(1);
});
