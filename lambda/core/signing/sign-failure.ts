import { classifyAwsFailure } from "../aws/failure.js";
import { D1BrokerError } from "../errors.js";

const FIXES: Readonly<Record<string, string>> = {
  DisabledException: "Enable the key with `aws kms enable-key`.",
  KMSInvalidStateException: "If the key is pending deletion, run `aws kms cancel-key-deletion`, then `enable-key`.",
  InvalidKeyUsageException: "Use an ECC_NIST_P256 key whose usage is SIGN_VERIFY.",
  NotFoundException: "Correct the key's ARN. A broker's key must be in the broker's region.",
};

/** Explains why KMS did not use a signing key. `ifDenied` is the fix for a lack of permission. */
export function signFailure(keyArn: string, error: unknown, ifDenied: string): D1BrokerError {
  const fields = classifyAwsFailure("kms", error);
  const reason = `KMS could not use ${keyArn} (${fields.upstreamError}).`;
  const fix = fields.upstreamError === "AccessDeniedException" ? ifDenied : FIXES[fields.upstreamError];
  return new D1BrokerError({ ...fields, reason, fix: fields.fix ?? fix });
}
