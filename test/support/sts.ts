// What a test needs to imitate STS for IAM roles for service accounts (IRSA).
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { temporaryFolder } from "./stack.js";

/** STS's answer to AssumeRoleWithWebIdentity. */
export const STS_REPLY = `<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>
  <AccessKeyId>id</AccessKeyId><SecretAccessKey>key</SecretAccessKey><SessionToken>token</SessionToken>
  <Expiration>2999-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`;

/** What EKS gives a container for IRSA. */
export function irsaVariables(AWS_ROLE_ARN = "arn:aws:iam::123456789012:role/pod") {
  const AWS_WEB_IDENTITY_TOKEN_FILE = join(temporaryFolder(), "token");
  writeFileSync(AWS_WEB_IDENTITY_TOKEN_FILE, "a-service-account-token");
  return { AWS_ROLE_ARN, AWS_WEB_IDENTITY_TOKEN_FILE };
}
