"""Fetches and decrypts a dynamic CVV through the proxy function."""

import json
import os
from contextlib import closing
from urllib.parse import quote

import boto3
from botocore.config import Config

# Retries are off: boto3 would invoke again after a dropped connection,
# and each request makes a new CVV.
CONFIG = Config(retries={"total_max_attempts": 1}, connect_timeout=2, read_timeout=12)
# boto3 before 1.28 ignores this variable, which points at an emulator.
aws = boto3.client("lambda", config=CONFIG, endpoint_url=os.getenv("AWS_ENDPOINT_URL"))


def call(method: str, path: str, body: str = "") -> str:
    event = {"method": method, "path": path, "body": body, "timeoutMs": 9000}
    result = aws.invoke(FunctionName=os.environ["D1_PROXY_FUNCTION"], Payload=json.dumps(event))
    if "FunctionError" in result:
        raise RuntimeError("The proxy function crashed. D1 may have acted.")
    reply = json.load(result["Payload"])
    if reply["status"] // 100 != 2:  # The body may hold card data, so report only the headers.
        raise RuntimeError(f"{reply['status']} {reply['headers']}")
    return str(reply["body"])


def handler(event: dict[str, str], context: object) -> dict[str, str]:
    card = f"issuers/{os.environ['D1_ISSUER_ID']}/cards/{quote(event['cardId'], safe='')}"
    with closing(aws):  # A connection that is kept through Lambda's freeze may be dead.
        encrypted = call("GET", f"/banking/v2/{card}/credentials")
        return {"cvv": json.loads(call("POST", "/_proxy/decrypt", encrypted))["cvv"]}
