"""A Lambda function that calls Thales D1, on boto3 and the standard library.

Connect it with ``broker.connect(fn)`` in CDK. It needs Linux, a direct route
to D1, and the secret in the form that ``cert import`` writes.
"""

from __future__ import annotations

import hashlib
import http.client
import json
import os
import ssl
import threading
import time
import uuid
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import Iterator, Mapping, Protocol, TypedDict
from urllib.parse import quote, unquote, urlsplit

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

ORIGINS = {
    "sandbox": "https://api.d1-stg.thalescloud.io",
    "production": "https://api.d1.thalescloud.io",
}
CURRENT = {"VersionStage": "AWSCURRENT"}
FRESH_SECONDS = 60  # With less life left, the broker is invoked again.
USABLE_SECONDS = 10  # If that fails, a token with this much life is used.
BACKOFF_SECONDS = 5  # So that a failure does not delay each following call.
REREAD_SECONDS = 300  # For a broker that names no version of the secret.
FALLBACK_SECONDS = 30  # While the named version of the secret is unreadable.
REFUSAL_STATUSES = (400, 401, 403, 495, 496)  # May mean the certificate.
REPLY_RESERVE_SECONDS = 1
MAX_ERROR_TYPE_LENGTH = 80

# The short timeouts apply while there is something cached to fall back on.
CONNECT_TIMEOUT_SECONDS = 2
INVOKE_TIMEOUT_SECONDS = 12  # The broker itself may take 10 s.
SHORT_INVOKE_TIMEOUT_SECONDS = 3
SECRET_TIMEOUT_SECONDS = 2
SHORT_SECRET_TIMEOUT_SECONDS = 1


class BrokerError(Exception):
    """The broker gave no token. The message has its code, reason and fix."""


def broker_error(payload: Mapping[str, str]) -> BrokerError:
    """Only errorMessage identifies the broker's error: errorType varies."""
    try:
        error = json.loads(payload["errorMessage"])
        return BrokerError("{code}: {reason} {fix}".format(**error))
    except (KeyError, TypeError, ValueError):  # Lambda's own, as a timeout is
        error_type = ascii(payload.get("errorType"))
        return BrokerError(error_type[:MAX_ERROR_TYPE_LENGTH])


AWS_ERRORS = (BrokerError, BotoCoreError, ClientError)


@dataclass(frozen=True)
class Token:
    value: str = field(repr=False)
    expires_at: float
    secret_version: str | None

    def lasts(self, seconds: float) -> bool:
        return self.expires_at - time.time() >= seconds


@dataclass(frozen=True)
class Reply:
    status: int
    body: bytes = field(repr=False)
    correlation_id: str


def segment(value: str) -> str:
    """Encodes an id, so that it can add no segment or query to a path."""
    if not isinstance(value, str) or value in ("", ".", ".."):
        raise ValueError("An id must be text, and not empty, '.' or '..'.")
    return quote(value, safe="")


def aws_options(
    resource: str, timeout: int, attempts: int
) -> dict[str, object]:
    is_arn = resource.startswith("arn:")
    return {
        "region_name": resource.split(":")[3] if is_arn else None,
        # boto3 before 1.28 ignores this variable, and would call real AWS.
        "endpoint_url": os.environ.get("AWS_ENDPOINT_URL"),
        "config": Config(
            connect_timeout=min(timeout, CONNECT_TIMEOUT_SECONDS),
            read_timeout=timeout,
            retries={"mode": "standard", "total_max_attempts": attempts},
        ),
    }


@contextmanager
def try_lock(lock: threading.Lock, blocking: bool) -> Iterator[bool]:
    """Yields whether this thread has acquired the lock."""
    acquired = lock.acquire(blocking=blocking)
    try:
        yield acquired
    finally:
        if acquired:
            lock.release()


def happened_since(moment: float, start: float) -> bool:
    """A moment in the future does not count: the clock was set back."""
    return start < moment <= time.time()


def tls_context(secret: str) -> ssl.SSLContext:
    fields = json.loads(secret)
    context = ssl.create_default_context()
    if fields.get("serverCa"):
        context.load_verify_locations(cadata=fields["serverCa"])
    # ssl takes a key only by its path. This file exists in memory alone.
    with open(os.memfd_create("d1-identity"), "w") as memory:
        memory.write(f"{fields['key']}\n{fields['cert']}")
        memory.flush()
        context.load_cert_chain(f"/proc/self/fd/{memory.fileno()}")
    return context


class Tokens:
    """Caches the token. Only one thread at a time invokes the broker."""

    def __init__(self, function: str) -> None:
        self._function = function
        self._client = boto3.client(
            "lambda",
            **aws_options(function, INVOKE_TIMEOUT_SECONDS, attempts=2),
        )
        self._short_timeout_client = boto3.client(
            "lambda",
            **aws_options(function, SHORT_INVOKE_TIMEOUT_SECONDS, attempts=1),
        )
        self._lock = threading.Lock()
        self._cached: Token | None = None
        self._invoked_at = 0.0
        self._reported_at = 0.0
        self._failure: Exception | None = None

    def get(self, correlation_id: str) -> Token:
        started_at = time.time()
        cached = self._cached
        in_backoff = 0 <= started_at - self._invoked_at < BACKOFF_SECONDS
        needed_seconds = USABLE_SECONDS if in_backoff else FRESH_SECONDS
        if cached and cached.lasts(needed_seconds):
            return cached

        # A fallback must still be usable after the broker has timed out.
        has_fallback = cached is not None and cached.lasts(
            USABLE_SECONDS + SHORT_INVOKE_TIMEOUT_SECONDS
        )
        with try_lock(self._lock, blocking=not has_fallback) as acquired:
            # Another thread may have invoked the broker while this one waited.
            if acquired and not happened_since(self._invoked_at, started_at):
                event = {"correlationId": correlation_id}
                self._renew(event, short_timeout=has_fallback)
            cached = self._cached
            failure = self._failure
        if cached and (cached.lasts(USABLE_SECONDS) or not failure):
            return cached
        raise failure or BrokerError("There is no token.")

    def replace(self, token: Token, correlation_id: str) -> Token:
        """Reports a 401. It gives the same token while there is no other."""
        digest = hashlib.sha256(token.value.encode()).hexdigest()
        event = {
            "correlationId": correlation_id,
            "rejectedTokenSha256": digest,
        }
        started_at = time.time()
        with self._lock:
            reported = happened_since(self._reported_at, started_at)
            if self._cached == token and not reported:
                self._renew(event, short_timeout=False)
                self._reported_at = time.time()
            return self._cached or token

    def _renew(self, event: Mapping[str, str], short_timeout: bool) -> None:
        try:
            self._cached = self._invoke(event, short_timeout)
            self._failure = None
        except AWS_ERRORS as error:
            self._failure = error
        self._invoked_at = time.time()

    def _invoke(self, event: Mapping[str, str], short_timeout: bool) -> Token:
        client = self._short_timeout_client if short_timeout else self._client
        reply = client.invoke(
            FunctionName=self._function, Payload=json.dumps(event)
        )
        payload = json.loads(reply["Payload"].read())
        if "FunctionError" in reply:  # The status is 200 even then.
            raise broker_error(payload)
        expires_at = payload["expiresAt"].replace("Z", "+00:00")
        return Token(
            payload["accessToken"],
            datetime.fromisoformat(expires_at).timestamp(),
            payload.get("secretVersionId"),
        )


@dataclass(frozen=True)
class Certificate:
    context: ssl.SSLContext
    for_version: str | None
    reread_at: float
    is_fallback: bool = False  # It replaces a version that was unreadable.


@dataclass(frozen=True)
class ReadFailure:
    failed_at: float
    error: Exception


class Certificates:
    """Caches the version of the secret that the token was issued to."""

    def __init__(self, secret: str) -> None:
        self._secret = secret
        self._client = boto3.client(
            "secretsmanager",
            **aws_options(secret, SECRET_TIMEOUT_SECONDS, attempts=2),
        )
        self._short_timeout_client = boto3.client(
            "secretsmanager",
            **aws_options(secret, SHORT_SECRET_TIMEOUT_SECONDS, attempts=2),
        )
        self._lock = threading.Lock()
        self._cached: Certificate | None = None
        self._failure: ReadFailure | None = None
        self._refused: Certificate | None = None

    def get(self, version: str | None) -> Certificate:
        started_at = time.time()
        cached = self._cached
        is_usable = self._is_usable(cached, version)
        with try_lock(self._lock, blocking=not is_usable) as acquired:
            cached = self._cached
            if cached and not acquired:
                return cached  # Another thread is reading the secret.
            is_usable = self._is_usable(cached, version)
            if cached and is_usable and started_at < cached.reread_at:
                return cached
            # A read that failed while this thread waited is not repeated.
            failure = self._failure
            if not cached and failure and started_at < failure.failed_at:
                raise failure.error
            try:
                self._cached = self._read(version, cached)
            except AWS_ERRORS as error:
                self._failure = ReadFailure(time.time(), error)
                raise
            return self._cached

    def report_refusal(self, used: Certificate) -> None:
        """If D1 may have refused a fallback, the next call reads again."""
        if used.is_fallback:
            self._refused = used

    def _is_usable(
        self, cached: Certificate | None, version: str | None
    ) -> bool:
        if cached is None or cached is self._refused:
            return False
        return cached.for_version == version

    def _read(
        self, version: str | None, cached: Certificate | None
    ) -> Certificate:
        has_fallback = cached is not None and cached is not self._refused
        client = self._short_timeout_client if has_fallback else self._client
        read = client.get_secret_value
        try:
            named = {"VersionId": version} if version else CURRENT
            secret = read(SecretId=self._secret, **named)["SecretString"]
        except AWS_ERRORS:
            if cached:
                context = cached.context
            else:
                current = read(SecretId=self._secret, **CURRENT)
                context = tls_context(current["SecretString"])
            reread_at = time.time() + FALLBACK_SECONDS
            return Certificate(context, version, reread_at, is_fallback=True)
        reread_at = float("inf") if version else time.time() + REREAD_SECONDS
        return Certificate(tls_context(secret), version, reread_at)


class D1Client:
    """Create it outside the handler. Threads may share it."""

    def __init__(self) -> None:
        env = os.environ
        origin = env.get("D1_BASE_URL") or ORIGINS[env["D1_ENVIRONMENT"]]
        self._host = urlsplit(origin).netloc
        self._tokens = Tokens(env["D1_BROKER_FUNCTION"])
        self._certificates = Certificates(env["D1_MTLS_SECRET_ID"])

    def request(
        self,
        method: str,
        path: str,
        body: object = None,
        timeout: float = 30,
    ) -> Reply:
        """Sends a request, with ``body`` as JSON.

        Nothing is sent once ``timeout`` seconds have passed. Only a 401 leads
        to a second try: even a GET can replace a card's CVV, so never repeat
        a request after an ``OSError`` or ``HTTPException``.
        """
        parts = unquote(path.split("?")[0]).replace("\\", "/").split("/")
        if not path.startswith("/") or ".." in parts:
            raise ValueError("A path starts with '/', and has no '..'.")
        deadline = time.monotonic() + timeout
        data = None if body is None else json.dumps(body).encode()
        correlation_id = str(uuid.uuid4())

        token = self._tokens.get(correlation_id)
        reply = self._send(token, method, path, data, correlation_id, deadline)
        if reply.status != 401:
            return reply
        new = self._tokens.replace(token, correlation_id)
        if new.value == token.value:
            return reply
        return self._send(new, method, path, data, correlation_id, deadline)

    def _send(
        self,
        token: Token,
        method: str,
        path: str,
        data: bytes | None,
        correlation_id: str,
        deadline: float,
    ) -> Reply:
        certificate = self._certificates.get(token.secret_version)
        seconds_left = deadline - time.monotonic()
        if seconds_left <= 0:
            raise TimeoutError("No time was left. Nothing was carried out.")
        headers = {
            "authorization": f"Bearer {token.value}",
            "x-correlation-id": correlation_id,
        }
        if data is not None:
            headers["content-type"] = "application/json"
        # A connection of its own: one kept through a freeze may be dead.
        connection = http.client.HTTPSConnection(
            self._host, timeout=seconds_left, context=certificate.context
        )
        try:
            connection.request(method, path, data, headers)
            response = connection.getresponse()
            if response.status in REFUSAL_STATUSES:
                self._certificates.report_refusal(certificate)
            return Reply(response.status, response.read(), correlation_id)
        except OSError:
            self._certificates.report_refusal(certificate)
            raise
        finally:
            connection.close()


class CardEvent(TypedDict):
    issuerId: str
    cardId: str


class LambdaContext(Protocol):
    def get_remaining_time_in_millis(self) -> int:
        ...


d1 = D1Client()


def handler(event: CardEvent, context: LambdaContext) -> dict[str, object]:
    """Looks up a card's state, and passes on that field alone."""
    issuer = segment(event["issuerId"])
    card = segment(event["cardId"])
    seconds_left = context.get_remaining_time_in_millis() / 1000
    reply = d1.request(
        "GET",
        f"/banking/v1/issuers/{issuer}/cards/{card}",
        timeout=seconds_left - REPLY_RESERVE_SECONDS,
    )
    if reply.status != 200:
        return {"status": reply.status}
    return {"status": 200, "state": json.loads(reply.body).get("state")}
