"""`restore --accept-loss` saves what a database with one damaged page holds, and lists the rest."""

import copy
import json
import random
import shutil
from types import SimpleNamespace

import pytest

from harness import pki
from harness.anywhere import allow, policy
from harness.devices import Token, assert_signs
from harness.processes import wait_for
from harness.raw import Raw
from reliability.accidents import (
    PAGE_BYTES,
    conditions,
    doctor,
    offline,
    overwrite_page,
    pages_of,
    root_page,
)

pytestmark = pytest.mark.own_database

DAMAGE = {"zeroed": bytes(PAGE_BYTES), "garbled": random.Random(1).randbytes(PAGE_BYTES)}


def populate(root, count=80):
    """`reads` has, by a name that a list of losses would give, a call and part of its reply."""
    token, reads = Token(root / "token"), {}
    with token.agent(root / "agent") as agent, Raw(agent) as call:
        agent.with_administrator()
        ca = pki.Ca(agent, subject={"CommonName": "Root"}, **pki.with_crl()).activate()
        call("POST /v1/sys/mounts/kv", {"type": "kv-v2"})
        for number in range(count):
            name, value = f"secret-{number:03}", f"value-{number:03}-" * (900 if number == 7 else 9)
            call("secretsmanager.CreateSecret", {"Name": name, "SecretString": value})
            reads[name] = "secretsmanager.GetSecretValue", {"SecretId": name}, value
            call(f"POST /v1/kv/data/key-{number:03}", {"data": {"value": value}})
            reads[f"key-{number:03}"] = f"GET /v1/kv/data/key-{number:03}", None, value
        for number in range(count // 4):
            issued = ca.issue()
            members = {
                "CertificateAuthorityArn": ca.arn,
                "CertificateArn": issued["CertificateArn"],
            }
            reads[pki.serial(issued)] = (
                "ACMPrivateCA.GetCertificate",
                members,
                issued["Certificate"].splitlines()[-2],
            )
            name = f"user-{number:03}"
            agent.cli("user", "create", name, "--policy", "-", input=policy(allow("kv:*", name)))
            reads[name] = "Keyward.ListUsers", {}, name
            if number == 8:
                revoked = issued
        ca.revoke(revoked)
        wait_for(lambda: len(ca.crl()) == 1, "the CRL")
    return SimpleNamespace(
        token=token,
        dir=agent.dir,
        reads=reads,
        ca=ca,
        revoked=revoked,
        credentials=agent.credentials,
    )


def damaged_copy(source, root, page, content):
    shutil.copytree(source.dir, root / "damaged")
    overwrite_page(root / "damaged/keyward.db", page, content)
    return root / "damaged"


def unreadable(agent, reads):
    with Raw(agent) as call:
        replies = {name: call.attempt(route, body) for name, (route, body, _) in reads.items()}
    return {name for name, (_, reply) in replies.items() if reads[name][2] not in str(reply)}


@pytest.fixture(scope="module")
def source(module_scratch):
    return populate(module_scratch)


def salvage(source, scratch, page, damage):
    """Returns the names of what is gone, each of which the restore must have listed."""
    damaged = damaged_copy(source, scratch, page, DAMAGE[damage])
    before = (damaged / "keyward.db").read_bytes()
    agent = source.token.agent(scratch / "new")
    refusal = offline(agent, "restore", damaged, check=False)
    assert refusal.returncode == 1
    assert "--accept-loss" in refusal.stderr
    assert not (agent.dir / "keyward.db").exists()

    report = json.loads(offline(agent, "restore", damaged, "--accept-loss", "--json").stdout)
    assert (damaged / "keyward.db").read_bytes() == before
    assert doctor(agent) == ""
    with agent:
        assert [one for one in conditions(agent) if one["Level"] == "fault"] == []
        gone = unreadable(agent, source.reads)
        assert_signs(agent, "Root")
        agent.cli("audit", "verify")
    assert [name for name in gone if name not in "\n".join(report["LostRows"])] == []
    return gone


def pages(source, name, kind):
    found = pages_of(source.dir / "keyward.db").items()
    return [number for number, page in found if (page[0], page[2]) == (name, kind)]


@pytest.mark.parametrize(
    ("table", "kind", "damage"),
    [
        ("secrets", "leaf", "zeroed"),
        ("secret_versions", "overflow", "zeroed"),
        ("kv_versions", "leaf", "garbled"),
    ],
)
def test_a_page_of_rows_costs_those_rows_and_they_are_listed(source, scratch, table, kind, damage):
    chosen = pages(source, table, kind)
    gone = salvage(source, scratch, chosen[len(chosen) // 2 - 1], damage)
    assert 0 < len(gone) < 40


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("secrets", "zeroed"),
        ("sqlite_autoindex_secrets_1", "garbled"),
        ("device_keys", "zeroed"),
        ("wrapping_keys", "garbled"),
        ("kv_mounts", "zeroed"),
    ],
)
def test_an_interior_page_an_index_or_a_table_of_parents_costs_nothing(
    source, scratch, name, damage
):
    assert salvage(source, scratch, root_page(source.dir / "keyward.db", name), damage) == set()


def test_a_revoked_certificate_whose_row_is_lost_stays_on_the_crl(source, scratch):
    content = (source.dir / "keyward.db").read_bytes()
    signature = pki.pem_to_der(source.revoked["Certificate"])[-32:]
    [page] = [
        number
        for number in pages(source, "certificates", "leaf")
        if signature in content[(number - 1) * PAGE_BYTES : number * PAGE_BYTES]
    ]
    agent = source.token.agent(scratch / "new")
    damaged = damaged_copy(source, scratch, page, DAMAGE["zeroed"])
    offline(agent, "restore", damaged, "--accept-loss")
    with agent:
        agent.credentials, ca = source.credentials, copy.copy(source.ca)
        ca.agent = agent
        later = ca.issue()
        ca.revoke(later)

        def listed():
            return {entry.serial_number for entry in ca.crl()}

        wait_for(lambda: int(pki.serial(later), 16) in listed(), "the next CRL")
        assert int(pki.serial(source.revoked), 16) in listed()


def test_a_value_whose_last_page_is_garbled_is_listed(source, scratch):
    page = pages(source, "secret_versions", "overflow")[-1]
    agent = source.token.agent(scratch / "new")
    damaged = damaged_copy(source, scratch, page, DAMAGE["garbled"])
    assert "secret-007" in offline(agent, "restore", damaged, "--accept-loss").stdout


def test_the_loss_of_the_audit_keys_has_a_way_forward(source, scratch):
    page = root_page(source.dir / "keyward.db", "audit_keys")
    agent = source.token.agent(scratch / "new")
    damaged = damaged_copy(source, scratch, page, DAMAGE["zeroed"])
    offline(agent, "restore", damaged, "--accept-loss")
    with agent:
        if conditions(agent, "audit_lines_lost"):
            agent.cli("audit", "accept-loss")
        agent.cli("audit", "verify")
