import { randomInt } from "node:crypto";
import type { IncomingHttpHeaders } from "node:http";
import { CORRELATION_ID_PATTERN, TOKEN_PATH, USER_ID_PATTERN } from "../../../lambda/core/environments.js";
import type { Faults } from "../shared/faults.js";
import { type Incoming, json, type Outgoing, type Responder } from "../shared/loopback.js";
import { D1Authorization, type D1Tenant } from "./authorization.js";
import type { D1Cards } from "./cards.js";
import { describeRequest, type ReceivedRequest } from "./received-request.js";

const KEPT_REQUESTS = 1000;
const CARD_ROUTE = /^\/banking\/(v[12])\/issuers\/([^/]+)\/cards\/([^/]+)(\/credentials)?$/;

/** D1's own answer is not published. This is the status that Spring gives. */
const UNSUPPORTED_MEDIA_TYPE = json(415, {
  errorCode: "UNSUPPORTED_MEDIA_TYPE",
  error: "The body has no content type. Send content-type: application/json",
});

function checkHeaders({
  "x-correlation-id": correlationId,
  "x-user-id": userId,
}: IncomingHttpHeaders): Outgoing | undefined {
  const refuse = (name: string) => json(400, { errorCode: "FIELD_INVALID_FORMAT", error: `${name} is not valid` });
  if (correlationId !== undefined && !CORRELATION_ID_PATTERN.test(String(correlationId))) {
    return refuse("x-correlation-id");
  }
  if (userId !== undefined && !USER_ID_PATTERN.test(String(userId))) return refuse("x-user-id");
  return undefined;
}

/** D1 behind its mTLS listener. The card routes check a request as D1 does; their bodies are made up. */
export class D1 {
  exchanges = 0;
  apiCalls = 0;
  readonly requests: ReceivedRequest[] = [];
  readonly authorization: D1Authorization;
  readonly #issuerId: string;
  readonly #faults: Faults;

  constructor(
    tenant: D1Tenant,
    faults: Faults,
    readonly cards?: D1Cards,
  ) {
    this.authorization = new D1Authorization(tenant);
    this.#issuerId = tenant.issuerId;
    this.#faults = faults;
  }

  readonly respond: Responder = async (request) => {
    const isExchange = request.url.pathname === TOKEN_PATH;
    if (isExchange) this.exchanges++;
    else this.#record(request);
    const fault = await this.#faults.apply(isExchange ? "d1Token" : "d1Api", request.body);
    if (fault) return fault;
    const refusal = checkHeaders(request.message.headers);
    if (refusal) return refusal;
    return isExchange ? this.authorization.exchange(request) : this.#card(request);
  };

  #record(request: Incoming): void {
    this.apiCalls++;
    this.requests.push(describeRequest(request));
    if (this.requests.length > KEPT_REQUESTS) this.requests.shift();
  }

  #card({ message, url, body }: Incoming): Outgoing | Promise<Outgoing> {
    if (!this.authorization.accepts(message.headers.authorization)) return { status: 401 };
    const [, version, issuerId, cardId = "", credentials = ""] = CARD_ROUTE.exec(url.pathname) ?? [];
    const cvv2 = () => String(randomInt(1000)).padStart(3, "0");
    const { cards } = this;
    const isUntyped = body.length > 0 && !message.headers["content-type"];
    const routes: Record<string, (() => Outgoing | Promise<Outgoing>) | undefined> = {
      "GET v1": () => json(200, { cardId, state: "ACTIVE" }),
      "GET v2/credentials": () => cards?.credentials(cardId, cvv2()) ?? json(200, { cvv2: cvv2() }),
      "PUT v2": cards && (() => (isUntyped ? UNSUPPORTED_MEDIA_TYPE : cards.register(cardId, body))),
    };
    const answer = routes[`${message.method} ${version}${credentials}`];
    if (!answer) return json(404, { errorCode: "NOT_FOUND", error: "The emulator has no such route" });
    if (issuerId !== this.#issuerId) return json(403, { errorCode: "FORBIDDEN", error: "Another issuer's card" });
    return answer();
  }
}
