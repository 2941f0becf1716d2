/** The part of Lambda's context that the functions use. */
export interface LambdaContext {
  readonly awsRequestId?: string;
  getRemainingTimeInMillis(): number;
}

/** Reserved for the reply. If Lambda's timeout killed the process, the reply and the cached token would be lost. */
export const REPLY_RESERVE_MS = 500;
