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
FRESH_SECONDS = 60  # With less life left, the broker is asked again.
USABLE_SECONDS = 10  # If it fails, a token with this much life still does.
REREAD_SECONDS = 300  # For a broker that names no version of the secret.
QUIET_SECONDS = 5  # A failure is not met again by each call that follows.
STAND_IN_SECONDS = 30  # While the named version of the secret cannot be read.
REFUSAL_STATUSES = (400, 401, 403, 495, 496)  # May mean the certificate.
REPLY_RESERVE_SECONDS = 1


class BrokerError(Exception):
    """The broker gave no token. The message has its code, reason and fix."""


def broker_error(payload: Mapping[str, str]) -> BrokerError:
    """Only errorMessage identifies the broker's error: errorType varies."""
    try:
        error = json.loads(payload["errorMessage"])
        return BrokerError("{code}: {reason} {fix}".format(**error))
    except (KeyError, TypeError, ValueError):  # Lambda's own, as a timeout is
        return BrokerError(ascii(payload.get("errorType"))[:80])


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


def aws_options(resource: str, wait: int, attempts: int) -> dict[str, object]:
    is_arn = resource.startswith("arn:")
    return {
        "region_name": resource.split(":")[3] if is_arn else None,
        # boto3 before 1.28 ignores this variable, and would call real AWS.
        "endpoint_url": os.environ.get("AWS_ENDPOINT_URL"),
        "config": Config(
            connect_timeout=min(wait, 2),
            read_timeout=wait,
            retries={"mode": "standard", "total_max_attempts": attempts},
        ),
    }


@contextmanager
def turn(lock: threading.Lock, wait: bool) -> Iterator[bool]:
    """Gives whether this thread has the lock."""
    taken = lock.acquire(blocking=wait)
    try:
        yield taken
    finally:
        if taken:
            lock.release()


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
    """Holds the token. Only one thread at a time asks the broker."""

    def __init__(self, function: str) -> None:
        self._function = function
        # The broker may take 10 s. With a token to fall back on, it gets 3.
        self._patient = boto3.client("lambda", **aws_options(function, 12, 2))
        self._hurried = boto3.client("lambda", **aws_options(function, 3, 1))
        self._lock = threading.Lock()
        self._held: Token | None = None
        self._asked_at = self._reported_at = 0.0
        self._failure: Exception | None = None

    def get(self, correlation_id: str) -> Token:
        started_at, held = time.time(), self._held
        quiet = 0 <= started_at - self._asked_at < QUIET_SECONDS
        if held and held.lasts(USABLE_SECONDS if quiet else FRESH_SECONDS):
            return held
        usable = bool(held and held.lasts(USABLE_SECONDS + 3))
        with turn(self._lock, wait=not usable) as taken:
            if taken and not started_at < self._asked_at <= time.time():
                self._ask({"correlationId": correlation_id}, hurried=usable)
            held, failure = self._held, self._failure
        if held and (held.lasts(USABLE_SECONDS) or not failure):
            return held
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
            reported = started_at < self._reported_at <= time.time()
            if self._held == token and not reported:
                self._ask(event, hurried=False)
                self._reported_at = time.time()
            return self._held or token

    def _ask(self, event: Mapping[str, str], hurried: bool) -> None:
        try:
            self._held, self._failure = self._invoke(event, hurried), None
        except AWS_ERRORS as error:
            self._failure = error
        self._asked_at = time.time()

    def _invoke(self, event: Mapping[str, str], hurried: bool) -> Token:
        client = self._hurried if hurried else self._patient
        reply = client.invoke(
            FunctionName=self._function, Payload=json.dumps(event)
        )
        payload = json.loads(reply["Payload"].read())
        if "FunctionError" in reply:  # The status is 200 even then.
            raise broker_error(payload)
        end = payload["expiresAt"].replace("Z", "+00:00")
        return Token(
            payload["accessToken"],
            datetime.fromisoformat(end).timestamp(),
            payload.get("secretVersionId"),
        )


@dataclass(frozen=True)
class Certificate:
    context: ssl.SSLContext
    for_version: str | None
    until: float
    stands_in: bool = False


class Certificates:
    """Holds the version of the secret that the token was got with."""

    def __init__(self, secret: str) -> None:
        self._secret = secret
        service = "secretsmanager"
        self._patient = boto3.client(service, **aws_options(secret, 2, 2))
        self._hurried = boto3.client(service, **aws_options(secret, 1, 2))
        self._lock = threading.Lock()
        self._held: Certificate | None = None
        self._failure: tuple[float, Exception] | None = None
        self._doubted: Certificate | None = None

    def get(self, version: str | None) -> Certificate:
        started_at, held = time.time(), self._held
        will_do = held and held.for_version == version
        with turn(self._lock, wait=not will_do or held is self._doubted) as on:
            held, failure = self._held, self._failure
            doubted = held is self._doubted
            if held and not on:
                return held
            if held and held.for_version == version:
                if started_at < held.until and not doubted:
                    return held
            elif not held and failure and started_at < failure[0]:
                raise failure[1]
            try:
                self._held = self._read(version, held, patient=doubted)
            except AWS_ERRORS as error:
                self._failure = (time.time(), error)
                raise
            return self._held

    def doubt(self, used: Certificate) -> None:
        """If D1 may have refused a stand-in, the next call reads again."""
        if used.stands_in:
            self._doubted = used

    def _read(
        self, version: str | None, held: Certificate | None, patient: bool
    ) -> Certificate:
        client = self._hurried if held and not patient else self._patient
        read = client.get_secret_value
        try:
            named = {"VersionId": version} if version else CURRENT
            secret = read(SecretId=self._secret, **named)["SecretString"]
        except AWS_ERRORS:
            if held:
                context = held.context
            else:
                current = read(SecretId=self._secret, **CURRENT)
                context = tls_context(current["SecretString"])
            until = time.time() + STAND_IN_SECONDS
            return Certificate(context, version, until, stands_in=True)
        until = float("inf") if version else time.time() + REREAD_SECONDS
        return Certificate(tls_context(secret), version, until)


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
        left = deadline - time.monotonic()
        if left <= 0:
            raise TimeoutError("No time was left. Nothing was carried out.")
        headers = {
            "authorization": f"Bearer {token.value}",
            "x-correlation-id": correlation_id,
        }
        if data is not None:
            headers["content-type"] = "application/json"
        # A connection of its own: one kept through a freeze may be dead.
        connection = http.client.HTTPSConnection(
            self._host, timeout=left, context=certificate.context
        )
        try:
            connection.request(method, path, data, headers)
            response = connection.getresponse()
            if response.status in REFUSAL_STATUSES:
                self._certificates.doubt(certificate)
            return Reply(response.status, response.read(), correlation_id)
        except OSError:
            self._certificates.doubt(certificate)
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
    issuer, card = segment(event["issuerId"]), segment(event["cardId"])
    left = context.get_remaining_time_in_millis() / 1000
    reply = d1.request(
        "GET",
        f"/banking/v1/issuers/{issuer}/cards/{card}",
        timeout=left - REPLY_RESERVE_SECONDS,
    )
    if reply.status != 200:
        return {"status": reply.status}
    return {"status": 200, "state": json.loads(reply.body).get("state")}
