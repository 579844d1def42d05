"""Values, versions, staging labels and idempotency tokens."""

import random
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.errors import refused

CURRENT, PREVIOUS, PENDING = "AWSCURRENT", "AWSPREVIOUS", "AWSPENDING"
A, B, C = (letter * 32 for letter in "abc")


@pytest.fixture
def sm(token_agent):
    return token_agent.client("secretsmanager")


@pytest.fixture
def name():
    return f"app/{uuid.uuid4().hex}"


def labels(sm, name):
    versions = sm.describe_secret(SecretId=name).get("VersionIdsToStages", {})
    pairs = [(label, version) for version, stages in versions.items() for label in stages]
    assert len(pairs) == len(dict(pairs)), "a label is on two versions"
    return dict(pairs)


def put(sm, name, token, **members):
    members = {"SecretString": token, **members}
    return sm.put_secret_value(SecretId=name, ClientRequestToken=token, **members)


def test_text_and_binary_values_come_back_unchanged(agent, name):
    sm = agent.client("secretsmanager")
    sm.create_secret(Name=name)
    for value in ('{"a": "é\\n"}\0\r\n 🔑', "x" * 65536, b"\0", b"aGk=", bytes(range(256)) * 256):
        member = "SecretString" if isinstance(value, str) else "SecretBinary"
        sm.put_secret_value(SecretId=name, **{member: value})
        reply = sm.get_secret_value(SecretId=name)
        assert {key: reply[key] for key in reply if key.startswith("Secret")} == {member: value}


def test_a_secret_without_a_value_has_no_version_and_its_first_becomes_current(sm, name):
    assert "VersionId" not in sm.create_secret(Name=name)
    assert sm.list_secret_version_ids(SecretId=name, IncludeDeprecated=True)["Versions"] == []
    with refused("ResourceNotFoundException", "staging label: AWSCURRENT"):
        sm.get_secret_value(SecretId=name)
    put(sm, name, A, VersionStages=[PENDING])
    assert labels(sm, name) == {CURRENT: A, PENDING: A}


def test_versions_are_read_by_id_or_label_and_deprecated_ones_are_listed_on_request(sm, name):
    sm.create_secret(Name=name, SecretString=A, ClientRequestToken=A)
    put(sm, name, B)
    sm.update_secret(SecretId=name, SecretString=C, ClientRequestToken=C)
    assert sm.get_secret_value(SecretId=name, VersionStage=PREVIOUS)["SecretString"] == B
    oldest = sm.get_secret_value(SecretId=name, VersionId=A)
    assert (oldest["SecretString"], oldest.get("VersionStages")) == (A, None)
    with refused("InvalidRequestException", "not associated"):
        sm.get_secret_value(SecretId=name, VersionId=A, VersionStage=CURRENT)
    with refused("ResourceNotFoundException", "VersionId"):
        sm.get_secret_value(SecretId=name, VersionId="d" * 32)
    assert [v["VersionId"] for v in sm.list_secret_version_ids(SecretId=name)["Versions"]] == [C, B]
    query = {"SecretId": name, "IncludeDeprecated": True, "MaxResults": 2}
    first = sm.list_secret_version_ids(**query)
    put(sm, name, "d" * 32)
    last = sm.list_secret_version_ids(**query, NextToken=first["NextToken"])
    assert [v["VersionId"] for v in first["Versions"] + last["Versions"]] == [C, B, A]
    assert "NextToken" not in last


def test_a_retry_changes_nothing_and_a_reused_token_cannot_change_a_value(sm, name):
    creation = {"Name": name, "SecretString": A, "ClientRequestToken": A}
    assert sm.create_secret(**creation)["ARN"] == sm.create_secret(**creation)["ARN"]
    for change in ({"SecretString": B}, {"ClientRequestToken": B}):
        with refused("ResourceExistsException", "already exists"):
            sm.create_secret(**creation | change)
    put(sm, name, B)
    put(sm, name, C)
    assert put(sm, name, B)["VersionStages"] == [PREVIOUS]
    for value in ({"SecretString": "other"}, {"SecretBinary": B.encode()}):
        with refused("ResourceExistsException", "can't modify an existing version"):
            sm.put_secret_value(SecretId=name, ClientRequestToken=B, **value)
    assert labels(sm, name) == {CURRENT: C, PREVIOUS: B}


def test_a_retried_creation_without_a_value_succeeds(sm, name):
    # Terraform creates secrets this way, and an SDK retries when a reply is lost.
    arn = sm.create_secret(Name=name, ClientRequestToken=A)["ARN"]
    with refused("ResourceExistsException"):
        sm.create_secret(Name=name, ClientRequestToken=B)
    assert sm.create_secret(Name=name, ClientRequestToken=A)["ARN"] == arn


def test_concurrent_twins_all_succeed_and_make_one_version(sm, name):
    def twin(_):
        arn = sm.create_secret(Name=name, SecretString=A, ClientRequestToken=A)["ARN"]
        return arn, put(sm, name, B)["VersionId"]

    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(twin, range(8)))) == 1
    assert labels(sm, name) == {CURRENT: B, PREVIOUS: A}


def test_a_write_with_too_many_labels_leaves_nothing_behind(sm, name):
    sm.create_secret(Name=name)
    put(sm, name, A, VersionStages=[f"label{n}" for n in range(20)])
    with refused("LimitExceededException", "at most 20"):
        put(sm, name, B, VersionStages=["extra"])
    with refused("ResourceNotFoundException"):
        sm.get_secret_value(SecretId=name, VersionId=B)


@pytest.mark.parametrize("seed", range(3))
def test_label_moves_follow_a_simple_model(sm, name, seed):
    choose, model, versions = random.Random(seed).choice, {CURRENT: A}, [A]
    sm.create_secret(Name=name, SecretString=A, ClientRequestToken=A)

    def attach(label, version):
        if label == CURRENT and model[CURRENT] != version:
            model[PREVIOUS] = model[CURRENT]
        model[label] = version

    for step in range(80):
        label = choose([CURRENT, CURRENT, PREVIOUS, PENDING, "blue"])
        holder = model.get(label)
        if choose(range(5)) == 0:
            versions.append(f"{step:032}")
            put(sm, name, versions[-1], VersionStages=[label])
            attach(label, versions[-1])
        else:
            source, target = choose([None, holder, holder, choose(versions)]), choose(versions)
            target = choose([None, target, target])
            move = {"RemoveFromVersionId": source, "MoveToVersionId": target}
            move = {key: value for key, value in move.items() if value}
            move |= {"SecretId": name, "VersionStage": label}
            if target and (source == holder or (source is None and target == holder)):
                sm.update_secret_version_stage(**move)
                attach(label, target)
            elif source and source == holder and label != CURRENT:
                sm.update_secret_version_stage(**move)
                del model[label]
            else:
                with refused("InvalidParameterException"):
                    sm.update_secret_version_stage(**move)
        assert labels(sm, name) == model, step
    for label, version in model.items():
        assert sm.get_secret_value(SecretId=name, VersionStage=label)["SecretString"] == version
