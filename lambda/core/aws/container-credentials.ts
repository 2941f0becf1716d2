// In a container the SDK fetches credentials over the network. Its errors then read as those of the service being called.

export interface CredentialSource {
  /** Completes "no AWS credentials from ...". */
  readonly name: string;
  readonly fix: string;
}

/** The SDK could not get credentials, so it sent nothing. `cause` is the SDK's own error. */
export class CredentialsError extends Error {
  constructor(
    readonly source: CredentialSource,
    cause: unknown,
  ) {
    super("No AWS credentials.", { cause });
  }
}

/** The source that the SDK's default chain will reach, if it is one of a container's. */
export function containerCredentialSource({ env } = process): CredentialSource | undefined {
  if (env.AWS_PROFILE || env.AWS_ACCESS_KEY_ID) return undefined;
  if (env.AWS_WEB_IDENTITY_TOKEN_FILE && env.AWS_ROLE_ARN) {
    return {
      name: "STS for the web identity token (IRSA)",
      fix: "Check that STS is reachable, that AWS_WEB_IDENTITY_TOKEN_FILE is readable, and that the trust policy of AWS_ROLE_ARN names the cluster's OIDC provider and this service account.",
    };
  }
  if (!env.AWS_CONTAINER_CREDENTIALS_FULL_URI && !env.AWS_CONTAINER_CREDENTIALS_RELATIVE_URI) return undefined;
  return {
    name: "the container's credentials endpoint (EKS Pod Identity, or the ECS task role)",
    fix: "On EKS, check that the Pod Identity agent is running, and that the service account's role trusts pods.eks.amazonaws.com. On ECS, check the task role.",
  };
}
