import { type Duration, Token, Tokenization } from "aws-cdk-lib";
import { checkIdleTimeoutMs } from "../../../lambda/core/network/idle-timeout.js";
import { clientVariableNames } from "../../../lambda/core/settings/variables.js";
import { checkIsDuration } from "../shared/synth-checks.js";

/** The variable for a proxy's `idleTimeout`, if that is set. The proxy checks a token's value at start-up. */
export function idleTimeoutVariable(idleTimeout: Duration | undefined): Record<string, string> {
  if (!idleTimeout) return {};
  checkIsDuration("idleTimeout", idleTimeout);
  const name = clientVariableNames().idleTimeoutMs;
  // CDK cannot convert a token to another unit, but three zeros can be appended at deployment.
  if (idleTimeout.isUnresolved() && idleTimeout.unitLabel() === "seconds") {
    return { [name]: `${Tokenization.stringifyNumber(idleTimeout.toSeconds())}000` };
  }
  const milliseconds = idleTimeout.toMilliseconds({ integral: false });
  if (!Token.isUnresolved(milliseconds)) checkIdleTimeoutMs("idleTimeout", milliseconds);
  return { [name]: Tokenization.stringifyNumber(milliseconds) };
}
