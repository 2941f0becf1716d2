"""Fetches and decrypts a dynamic CVV through the proxy function."""

import json
import os
from contextlib import closing
from urllib.parse import quote

import boto3
from botocore.config import Config

# Retries are off: boto3 would invoke again after a dropped connection,
# and each request makes a new CVV.
CONFIG = Config(
    retries={"total_max_attempts": 1}, connect_timeout=2, read_timeout=12
)
# boto3 before 1.28 ignores this variable, which points at an emulator.
ENDPOINT = os.getenv("AWS_ENDPOINT_URL")
aws = boto3.client("lambda", config=CONFIG, endpoint_url=ENDPOINT)


def call(method: str, path: str, body: str = "") -> str:
    event = {"method": method, "path": path, "body": body, "timeoutMs": 9000}
    function = os.environ["D1_PROXY_FUNCTION"]
    result = aws.invoke(FunctionName=function, Payload=json.dumps(event))
    if "FunctionError" in result:
        raise RuntimeError("The proxy function crashed. D1 may have acted.")
    reply = json.load(result["Payload"])
    if reply["status"] // 100 != 2:  # The body may hold card data.
        raise RuntimeError(f"{reply['status']} {reply['headers']}")
    return str(reply["body"])


def handler(event: dict[str, str], context: object) -> dict[str, str]:
    issuer, card = os.environ["D1_ISSUER_ID"], quote(event["cardId"], safe="")
    path = f"/banking/v2/issuers/{issuer}/cards/{card}/credentials"
    with closing(aws):  # A connection kept through a freeze may be dead.
        fields = json.loads(call("POST", "/_proxy/decrypt", call("GET", path)))
    return {"cvv": fields["cvv"]}
