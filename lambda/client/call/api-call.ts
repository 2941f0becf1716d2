import { Readable } from "node:stream";
import { CLOCK_TOLERANCE_MS } from "../../core/async/clock.js";
import type { Semaphore } from "../../core/async/semaphore.js";
import { type Deadline, withTimeout } from "../../core/async/timeout.js";
import { amend, asBrokerError, D1BrokerError, type D1ErrorStage } from "../../core/errors.js";
import { confirmsCertificate, rejectionInError, rejectionInReply } from "../../core/mtls/certificate-rejection.js";
import type { HttpReply, HttpRequest } from "../../core/mtls/connection.js";
import type { D1Token } from "../../core/protocol.js";
import type { ConnectionPool } from "../connections/connection-pool.js";
import { issuedAtMs } from "../credentials/certificate-decision.js";
import {
  type CallContext,
  type CredentialParts,
  getCredentials,
  recoverFrom401,
  recoverFromCertificateError,
} from "../credentials/credentials.js";
import type { Credentials } from "../credentials/identity-holder.js";
import type { TokenPrefetch } from "../credentials/token-prefetch.js";
import type { ApiRequest } from "./api-request.js";
import { MAX_REPLY_BYTES } from "./api-response.js";

export interface ApiParts extends CredentialParts {
  readonly origin: string;
  readonly pool: ConnectionPool;
  readonly semaphore: Semaphore;
  readonly requestTimeoutMs: number;
  readonly callTimeoutMs: number;
}

/** Lets the caller observe each request that is sent to D1. */
export interface SendObserver {
  sends: number;
  readonly onSend?: (token: D1Token) => void;
  readonly onReplySize?: HttpRequest["onReplySize"];
}

const MAX_SENDS = 3;

const QUEUE_FIX = "Check whether D1 is slow. If it is not, make fewer calls at once or raise maxConnections.";

/** Whether the broker had cached a token before the call began. */
function wasIssuedBefore(token: D1Token, startMs: number): boolean {
  return issuedAtMs(token) < startMs - CLOCK_TOLERANCE_MS;
}

/**
 * A request that was not carried out is resent once after recovery. A replacement token that predates the call may have
 * been revoked too, so that one gets one more.
 */
function mayResend(sends: number, lastToken: D1Token, startMs: number): boolean {
  if (sends === 1) return true;
  return sends < MAX_SENDS && wasIssuedBefore(lastToken, startMs);
}

/** One call to D1 under one deadline. A request is sent again only when D1's answer shows that it was not carried out. */
export class ApiCall {
  readonly #parts: ApiParts;
  readonly #request: ApiRequest;
  readonly #progress: SendObserver;
  #body: HttpRequest["body"];
  #stage: D1ErrorStage = "request";
  #mayBeCarriedOut = false;
  /**
   * A reply after which the request cannot be resent. The caller gets it even if the deadline passes during recovery.
   */
  #finalReply?: HttpReply;
  #prefetch?: TokenPrefetch;
  #isQueued = false;

  constructor(parts: ApiParts, request: ApiRequest, progress: SendObserver) {
    this.#parts = parts;
    this.#request = request;
    this.#progress = progress;
  }

  async run(): Promise<HttpReply> {
    const { clock, callTimeoutMs } = this.#parts;
    const { signal, callTimeoutMs: timeoutMs = callTimeoutMs } = this.#request;
    const deadlineMs = clock.now() + timeoutMs;
    const createTimeoutError = () => {
      const time = `within its ${Math.max(Math.round(timeoutMs), 0)} ms`;
      const fields = this.#isQueued
        ? { reason: `No connection became free for the call ${time}.`, fix: QUEUE_FIX }
        : { reason: `The call did not end ${time}.` };
      return new D1BrokerError({ code: "TIMEOUT", stage: this.#stage, ...fields });
    };
    try {
      const limit = { timeoutMs, signal, createTimeoutError, stage: "api", service: "D1" } as const;
      return await withTimeout(clock, limit, (_, deadline) => this.#sendWithPermit(deadline));
    } catch (thrown) {
      signal?.throwIfAborted();
      if (this.#finalReply) return this.#finalReply;
      throw this.#withDeliveryStatus(asBrokerError(thrown, this.#stage, this.#request.correlationId));
    } finally {
      await this.#prefetch?.finish(signal, deadlineMs);
    }
  }

  async #sendWithPermit(deadline: Deadline): Promise<HttpReply> {
    const { signal } = deadline;
    const { correlationId, readBody } = this.#request;
    const onStage = (stage: D1ErrorStage) => {
      this.#stage = stage;
    };
    const context = { correlationId, signal, deadlineMs: deadline.atMs, onStage };
    this.#body = await readBody?.();
    signal.throwIfAborted();
    const credentials = await getCredentials(this.#parts, context);
    this.#stage = "connect";
    this.#isQueued = true;
    return this.#parts.semaphore.run(deadline, async (queued) => {
      this.#isQueued = false;
      // The calls ahead in the queue may have replaced the token or the certificate.
      const mayBeStale = queued && !credentials.isCandidate;
      const latest = mayBeStale ? await getCredentials(this.#parts, context) : credentials;
      return this.#sendWithRecovery(latest, context, deadline);
    });
  }

  async #sendWithRecovery(first: Credentials, context: CallContext, deadline: Deadline): Promise<HttpReply> {
    const startMs = this.#parts.clock.now();
    deadline.signal.throwIfAborted();
    this.#prefetch = this.#parts.tokens.prefetch(context.correlationId);

    let credentials = first;
    let outcome = await this.#send(credentials, deadline);
    for (let sends = 1; mayResend(sends, credentials.token, startMs); sends++) {
      const replacement = await this.#recover(outcome, credentials, context);
      if (!replacement || !this.#canResend()) break;
      credentials = replacement;
      outcome = await this.#send(credentials, deadline);
    }
    if (outcome instanceof D1BrokerError) throw outcome;
    return outcome;
  }

  async #send(credentials: Credentials, deadline: Deadline): Promise<HttpReply | D1BrokerError> {
    const { signal } = deadline;
    const { token, identity, isCandidate } = credentials;
    const { pool, clock, requestTimeoutMs } = this.#parts;
    const { url, method, headers } = this.#request;
    this.#stage = "connect";
    const outgoing: HttpRequest = {
      method,
      path: url.pathname + url.search,
      headers: { ...headers, authorization: `Bearer ${token.accessToken}` },
      body: this.#body,
      maxReplyBytes: MAX_REPLY_BYTES,
      stage: "api",
      onReplySize: this.#progress.onReplySize,
      onSend: () => {
        // After a Lambda freeze, the deadline may have passed although its timer has not fired.
        deadline.expireIfOverdue();
        signal.throwIfAborted();
        this.#stage = "api";
        this.#mayBeCarriedOut = true;
        this.#progress.sends++;
        this.#progress.onSend?.(token);
      },
    };
    const limit = { timeoutMs: requestTimeoutMs, signal, stage: "api", service: "D1" } as const;
    try {
      const reply = await withTimeout(clock, limit, (timeoutSignal) => pool.send(identity, outgoing, timeoutSignal));
      const wasTurnedAway = reply.status === 401 || rejectionInReply(reply) === "certain";
      if (wasTurnedAway) this.#mayBeCarriedOut = false;
      else this.#finalReply = reply;
      if (isCandidate && confirmsCertificate(reply)) this.#parts.identities.confirmCandidate(credentials);
      return reply;
    } catch (thrown) {
      signal.throwIfAborted();
      const error = asBrokerError(thrown, "api");
      if (rejectionInError(error) === "certain") this.#mayBeCarriedOut = false;
      return error;
    }
  }

  async #recover(outcome: HttpReply | D1BrokerError, used: Credentials, context: CallContext) {
    const failed = outcome instanceof D1BrokerError;
    if (!failed && outcome.status === 401) return recoverFrom401(this.#parts, used, context);
    const confidence = failed ? rejectionInError(outcome) : rejectionInReply(outcome);
    if (!confidence) return undefined;
    const evidence = { confidence, canResend: this.#canResend() };
    return recoverFromCertificateError(this.#parts, used, evidence, context);
  }

  #canResend(): boolean {
    const isBodyUsedUp = this.#body instanceof Readable;
    return !this.#mayBeCarriedOut && !isBodyUsedUp;
  }

  /** Even a GET can replace a card's CVV, so a request that may have arrived is never called safe to repeat. */
  #withDeliveryStatus(error: D1BrokerError): D1BrokerError {
    if (this.#mayBeCarriedOut) {
      return amend(error, { retryable: false, reason: `${error.reason} D1 may have carried out the request.` });
    }
    if (error.code !== "TIMEOUT") return error;
    return amend(error, { reason: `${error.reason} The request was not carried out.` });
  }
}
