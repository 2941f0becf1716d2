import { D1BrokerError } from "../errors.js";
import { classifyAwsFailure } from "./failure.js";

/** Explains why KMS did not use a key. `ifDenied` is the fix for a lack of permission. */
export function kmsFailure(use: "kms" | "keyAgreement", keyArn: string, error: unknown, ifDenied: string) {
  const fields = classifyAwsFailure(use, error);
  const fixes: Readonly<Record<string, string>> = {
    AccessDeniedException: ifDenied,
    DisabledException: "Enable the key with `aws kms enable-key`.",
    KMSInvalidStateException: "If the key is pending deletion, run `aws kms cancel-key-deletion`, then `enable-key`.",
    InvalidKeyUsageException: `Use an ECC_NIST_P256 key whose usage is ${use === "kms" ? "SIGN_VERIFY" : "KEY_AGREEMENT"}.`,
    NotFoundException: "Correct the key's ARN. A broker's key must be in the broker's region.",
  };
  const reason = `KMS could not use ${keyArn} (${fields.cause}).`;
  return new D1BrokerError({ ...fields, reason, fix: fields.fix ?? fixes[fields.upstreamError] });
}
