"""ListSecrets and BatchGetSecretValue: filters, order and paging."""

import json
import random
import time

import pytest

from harness.errors import refused

SECRETS = {
    "prod/db": ("Main database", {"team": "storage"}),
    "dev/db": ("Scratch copy", {"team": "web", "temporary": "yes"}),
    "prod/apiKey": ("main gateway", {}),
}


@pytest.fixture(scope="module")
def sm(token_agent):
    client = token_agent.client("secretsmanager")
    for name, (description, tags) in SECRETS.items():
        tags = [{"Key": key, "Value": value} for key, value in tags.items()]
        client.create_secret(Name=name, SecretString=name, Description=description, Tags=tags)
        # Distinct timestamps, so that there is one right order.
        time.sleep(0.005)
    client.update_secret(SecretId="prod/db", SecretString="prod/db")
    client.create_secret(Name="gone", SecretString="v")
    client.delete_secret(SecretId="gone")
    return client


def names(sm, **members):
    return [secret["Name"] for secret in sm.list_secrets(**members)["SecretList"]]


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("name", "prod/", {"prod/db", "prod/apiKey"}),
        ("name", "PROD", set()),
        ("name", "db", set()),
        ("description", "MAIN", {"prod/db", "prod/apiKey"}),
        ("tag-key", "temp", {"dev/db"}),
        ("tag-value", "stor", {"prod/db"}),
        ("tag-value", "Stor", set()),
        ("primary-region", "eu-west-1", set()),
        ("owning-service", "rds", set()),
        ("all", "key", {"prod/apiKey"}),
        ("all", "WEB", {"dev/db"}),
    ],
)
def test_a_filter_and_its_negation_divide_the_secrets(sm, key, value, expected):
    assert set(names(sm, Filters=[{"Key": key, "Values": [value]}])) == expected
    assert set(names(sm, Filters=[{"Key": key, "Values": [f"!{value}"]}])) == {*SECRETS} - expected


def test_any_value_of_a_filter_may_match_but_every_filter_must(sm):
    either = {"Key": "name", "Values": ["dev", "prod/api"]}
    assert names(sm, Filters=[either]) == ["dev/db", "prod/apiKey"]
    assert names(sm, Filters=[either, {"Key": "tag-key", "Values": ["team"]}]) == ["dev/db"]


def test_deleted_secrets_are_listed_only_on_request(sm):
    assert names(sm) == [*SECRETS]
    assert names(sm, IncludePlannedDeletion=True) == [*SECRETS, "gone"]


@pytest.mark.parametrize(
    ("by", "expected"),
    [
        ("name", sorted(SECRETS)),
        ("created-date", [*SECRETS]),
        ("last-changed-date", ["dev/db", "prod/apiKey", "prod/db"]),
    ],
)
def test_each_sort_goes_both_ways(sm, by, expected):
    assert names(sm, SortBy=by, SortOrder="asc") == expected
    assert names(sm, SortBy=by, SortOrder="desc") == expected[::-1]


def test_a_read_moves_a_secret_to_the_end_of_the_access_order(token_agent):
    sm = token_agent.client("secretsmanager", region="ap-south-1")
    for name in "abc":
        sm.create_secret(Name=name, SecretString="v")
    sm.get_secret_value(SecretId="b")
    assert names(sm, SortBy="last-accessed-date")[-1] == "b"
    assert names(sm, SortBy="last-accessed-date", SortOrder="desc")[0] == "b"


@pytest.mark.parametrize("order", ["asc", "desc"])
@pytest.mark.parametrize("by", ["name", "created-date", "last-changed-date", "last-accessed-date"])
def test_paging_neither_repeats_nor_skips_under_writes(token_agent, by, order):
    sm, chance = token_agent.client("secretsmanager", region="eu-west-1"), random.Random(by + order)
    prefix = f"{by}/{order}/"
    alive, seen = [f"{prefix}{n}" for n in range(16)], []
    for name in alive:
        sm.create_secret(Name=name, SecretString="v")
    query = {"SortBy": by, "SortOrder": order, "Filters": [{"Key": "name", "Values": [prefix]}]}
    for page in sm.get_paginator("list_secrets").paginate(**query, MaxResults=3):
        seen += [secret["Name"] for secret in page["SecretList"]]
        assert len(seen) == len(set(seen))
        sm.create_secret(Name=f"{prefix}{chance.random()}")
        for name in chance.sample(alive, 3):
            sm.put_secret_value(SecretId=name, SecretString="w")
            sm.get_secret_value(SecretId=chance.choice(alive))
        doomed = alive.pop(chance.randrange(len(alive)))
        sm.delete_secret(SecretId=doomed, ForceDeleteWithoutRecovery=chance.random() < 0.5)
    assert set(alive) <= set(seen)


def test_a_token_continues_only_its_own_listing(sm):
    for token in ("nonsense", sm.list_secrets(MaxResults=1)["NextToken"]):
        with refused("InvalidNextTokenException"):
            sm.list_secrets(NextToken=token, SortBy="name")


def test_a_batch_pages_through_a_filter(sm):
    query = {"Filters": [{"Key": "name", "Values": ["prod"]}], "MaxResults": 1}
    first = sm.batch_get_secret_value(**query)
    last = sm.batch_get_secret_value(**query, NextToken=first["NextToken"])
    values = first["SecretValues"] + last["SecretValues"]
    assert [value["SecretString"] for value in values] == ["prod/db", "prod/apiKey"]
    assert "NextToken" not in last


def test_a_batch_authorizes_audits_and_fails_each_secret_by_itself(token_agent, sm):
    actions = ["secretsmanager:BatchGetSecretValue", "secretsmanager:GetSecretValue"]
    key = token_agent.create_user(
        "batcher",
        {"Effect": "Allow", "Action": actions, "Resource": "*"},
        {"Effect": "Deny", "Action": "*", "Resource": "arn:aws:secretsmanager:*:*:secret:dev/*"},
    )
    batcher, before = token_agent.client("secretsmanager", key), len(token_agent.audit_records())
    reply = batcher.batch_get_secret_value(SecretIdList=["prod/db", "dev/db", "gone", "absent"])
    assert [value["SecretString"] for value in reply["SecretValues"]] == ["prod/db"]
    assert {error["SecretId"]: error["ErrorCode"] for error in reply["Errors"]} == {
        "dev/db": "AccessDeniedException",
        "gone": "InvalidRequestException",
        "absent": "ResourceNotFoundException",
    }
    reads = [r for r in token_agent.audit_records()[before:] if r["action"] == actions[1]]
    assert ["AccessDenied" in json.dumps(read) for read in reads] == [False, True, False, False]
    assert reads[0]["resource"] == reply["SecretValues"][0]["ARN"]
    with refused("AccessDeniedException", "ListSecrets"):
        batcher.batch_get_secret_value(Filters=[{"Key": "name", "Values": ["prod"]}])
