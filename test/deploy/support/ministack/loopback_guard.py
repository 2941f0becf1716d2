"""Refuses any function whose D1 address is not loopback.

A deployed schedule really fires, and a broker with no D1_BASE_URL calls
Thales. The guard is inside MiniStack so that it sees resolved values, and
covers every deploy, whichever tool makes it.
"""

import re

from ministack.core.responses import error_response_json
from ministack.services import lambda_svc
from ministack.services.cloudformation import provisioners

# A named connection has the same variables, with a suffix.
CONNECTION = re.compile(
    r"D1_(?:BASE_URL|ENVIRONMENT|BROKER_FUNCTION|MTLS_SECRET_ID)(_.+)?"
)
LOOPBACK = re.compile(r"https://127\.0\.0\.1:\d+/?")


def refusal(configuration):
    variables = (configuration.get("Environment") or {}).get("Variables") or {}
    for match in filter(None, map(CONNECTION.fullmatch, variables)):
        name = "D1_BASE_URL" + (match[1] or "")
        if not LOOPBACK.fullmatch(str(variables.get(name))):
            return f"{name} is not loopback. Set baseUrl to the emulated D1."
    return None


def guard_resource(provision, properties_at):
    def guarded(*args, **kwargs):
        if reason := refusal(args[properties_at]):
            raise ValueError(reason)
        return provision(*args, **kwargs)

    return guarded


def guard_operation(operation):
    def guarded(*args):
        if reason := refusal(args[-1]):
            code = "InvalidParameterValueException"
            return error_response_json(code, reason)
        return operation(*args)

    return guarded


def install():
    resource = provisioners._RESOURCE_HANDLERS["AWS::Lambda::Function"]
    resource["create"] = guard_resource(resource["create"], properties_at=1)
    resource["update"] = guard_resource(resource["update"], properties_at=2)
    lambda_svc._create_function = guard_operation(lambda_svc._create_function)
    lambda_svc._update_config = guard_operation(lambda_svc._update_config)
