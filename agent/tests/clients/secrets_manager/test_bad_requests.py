"""Bad input gets a 4xx that does not repeat the value."""

import http.client
import json
import random
import socket
from contextlib import closing

import pytest

from harness.errors import refused

VALUE = "do-not-echo-this"
NAMED, FILTER = {"SecretId": "target"}, {"Key": "name", "Values": ["a"]}
WRITE = NAMED | {"SecretString": VALUE}
VIOLATIONS = [
    *(("create_secret", {"Name": name}) for name in ("", "a b", "é", "a:b", "n" * 513)),
    ("create_secret", {"Name": "n", "Description": "d" * 2049}),
    ("create_secret", {"Name": "n", "Tags": [{"Key": f"{n}", "Value": ""} for n in range(51)]}),
    *(("put_secret_value", WRITE | {"ClientRequestToken": "t" * n}) for n in (31, 65)),
    *(("put_secret_value", WRITE | {"VersionStages": s}) for s in ([], [""], ["s" * 257])),
    *(("put_secret_value", NAMED | {"SecretString": s}) for s in ("", "x" * 65537)),
    ("put_secret_value", NAMED | {"SecretBinary": b"x" * 65537}),
    ("put_secret_value", WRITE | {"SecretBinary": b"x"}),
    ("get_secret_value", {}),
    *(("delete_secret", NAMED | {"RecoveryWindowInDays": days}) for days in (0, 6, 31)),
    ("delete_secret", NAMED | {"RecoveryWindowInDays": 7, "ForceDeleteWithoutRecovery": True}),
    *(("list_secrets", {"MaxResults": count}) for count in (0, 101)),
    ("list_secrets", {"SortBy": "size"}),
    ("list_secrets", {"Filters": [FILTER] * 11}),
    ("list_secrets", {"Filters": [FILTER | {"Key": "colour"}]}),
    ("list_secrets", {"Filters": [FILTER | {"Values": ["*"]}]}),
    ("batch_get_secret_value", {}),
    ("batch_get_secret_value", {"SecretIdList": ["a"] * 21}),
    ("batch_get_secret_value", {"SecretIdList": ["a"], "Filters": [FILTER]}),
    *(("get_random_password", {"PasswordLength": length}) for length in (0, 3, 4097)),
    ("get_random_password", {"ExcludeCharacters": bytes(range(32, 127)).decode()}),
]


@pytest.fixture(scope="module")
def sm(token_agent):
    client = token_agent.client("secretsmanager")
    client.create_secret(Name="target", SecretString="v")
    return client


@pytest.mark.parametrize(("operation", "members"), VIOLATIONS)
def test_a_constraint_violation_is_an_invalid_parameter(sm, operation, members):
    with refused("InvalidParameterException", status=400):
        getattr(sm, operation)(**members)


def test_wrong_types_never_give_a_server_error_or_echo_a_value(token_agent, sm):
    chance, model = random.Random(1), sm.meta.service_model
    wrong = [
        None,
        True,
        -1,
        2**64,
        1.5,
        "",
        "\0",
        "\ud800",
        [],
        [None],
        [[VALUE]],
        {"Key": [VALUE]},
    ]
    # boto3 cannot serialise these, and curl would cost a process for each.
    with closing(http.client.HTTPConnection("localhost")) as connection:
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.connect(token_agent.socket)
        for operation in model.operation_names:
            for member in model.operation_model(operation).input_shape.members:
                # A fresh secret, since a call that succeeds may delete it.
                secret_id = f"{operation}/{member}"
                sm.create_secret(Name=secret_id, SecretString="v")
                base = WRITE | {"SecretId": secret_id, "Name": f"{secret_id}/new"}
                values = chance.sample(wrong, 6)
                if member in ("SecretString", "SecretBinary"):
                    values += [VALUE * 5000, [VALUE], {VALUE: VALUE}, f"{VALUE}\ud800"]
                headers = {
                    "X-Amz-Target": f"secretsmanager.{operation}",
                    "Content-Type": "application/x-amz-json-1.1",
                }
                for value in values:
                    body = json.dumps(base | {member: value})
                    connection.request("POST", "/", body, headers)
                    reply = connection.getresponse()
                    text = reply.read().decode()
                    assert reply.status in (200, 400, 404), (operation, member, text)
                    assert reply.status == 200 or VALUE not in text, (operation, member)
    assert VALUE not in token_agent.log() + json.dumps(token_agent.audit_records())
