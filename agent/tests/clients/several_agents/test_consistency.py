"""What one agent has acknowledged holds on the others at their next request."""

import secrets
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from cryptography import x509

from harness import pki
from harness.anywhere import allow
from harness.errors import refused
from harness.processes import run
from harness.raw import Raw
from several_agents.fleet import Fleet, policy

pytestmark = pytest.mark.own_database


@pytest.fixture(scope="module")
def agents(server, module_scratch):
    with ExitStack() as stack:
        agents = Fleet(module_scratch, server.create_database(), stack).add(3)
        Raw(agents[0])("POST /v1/sys/mounts/secret", {"type": "kv-v2"})
        yield agents


def at_once(work, each):
    with ThreadPoolExecutor(len(each)) as pool:
        return list(pool.map(work, each))


def test_a_write_is_read_everywhere_even_from_a_warm_cache(agents):
    clients = [agent.client("secretsmanager") for agent in agents]
    clients[0].create_secret(Name="fresh", SecretString="first")
    for number in range(30):
        clients[number % 3].put_secret_value(SecretId="fresh", SecretString=str(number))
        Raw(agents[number % 3])("POST /v1/secret/data/fresh", {"data": {"n": number}})
        for agent, client in 2 * list(zip(agents, clients, strict=True)):
            assert client.get_secret_value(SecretId="fresh")["SecretString"] == str(number)
            assert Raw(agent)("GET /v1/secret/data/fresh")["data"]["data"] == {"n": number}


def test_a_changed_policy_and_a_removed_credential_hold_at_once(agents):
    first, second, _ = agents
    key = first.create_user("brief", allow("*"))
    token = first.cli_json("user", "token", "brief")["Token"]
    client, vault = second.client("secretsmanager", key), Raw(second, second.url, token)
    for _ in range(3):
        client.list_secrets()
        vault("GET /v1/secret/config")
        Raw(first)("Keyward.PutUserPolicy", {"UserName": "brief", "Policy": policy("Deny")})
        with refused("AccessDeniedException"):
            client.list_secrets()
        assert vault.attempt("GET /v1/secret/config")[0] == 403
        Raw(first)("Keyward.PutUserPolicy", {"UserName": "brief", "Policy": policy("Allow")})
    client.list_secrets()
    first.cli("user", "revoke", "brief", key[0])
    with refused("InvalidClientTokenId"):
        client.list_secrets()
    vault("GET /v1/secret/config")
    Raw(first, first.url, token)("POST /v1/auth/token/revoke-self")
    assert vault.attempt("GET /v1/secret/config")[0] == 403


def test_a_wrapping_key_is_rotated_and_disabled_for_all(agents):
    agents[0].cli("key", "create", "shared")
    client = agents[1].client("secretsmanager")
    client.create_secret(Name="wrapped", SecretString="v", KmsKeyId="alias/shared")
    agents[2].cli("key", "rotate", "shared")
    assert [agent.cli("secret", "get", "wrapped").stdout for agent in agents] == ["v"] * 3
    agents[0].cli("key", "disable", "shared")
    with refused("DecryptionFailure"):
        client.get_secret_value(SecretId="wrapped")


def test_an_agent_that_does_not_lead_knows_why_a_rotation_is_stuck(agents):
    key = agents[1].cli_json("key", "create", "stuck")["KeyId"]
    agents[1].client("secretsmanager").create_secret(Name="stuck", SecretString="v", KmsKeyId=key)
    damage = "UPDATE data_keys SET wrapped = substr(wrapped, 1, 40) WHERE key_id = ?"
    agents[1].stored.change(damage, key)
    assert "is damaged" in agents[1].cli("key", "rotate", "stuck", check=False).stderr


def test_a_path_too_long_to_index_is_refused_and_a_long_name_is_certified(agents):
    long = secrets.token_hex(1800)
    status, reply = Raw(agents[0]).attempt(f"POST /v1/secret/data/{long}", {"data": {}})
    assert (status, "too long for PostgreSQL" in str(reply)) == (400, True)
    names = x509.SubjectAlternativeName(
        [x509.UniformResourceIdentifier(f"https://a.example/{long}")]
    )
    issued = pki.Ca(agents[0]).activate().issue(pki.make_csr(extensions=[names]))
    assert pki.extension(pki.load(issued["Certificate"]), type(names)).value == names


def test_one_of_the_writers_that_race_wins(agents):
    for version in range(10):
        write = {"data": {}, "options": {"cas": version}}
        replies = at_once(
            lambda a, w=write: Raw(a).attempt("POST /v1/secret/data/cas", w), agents * 2
        )
        assert sorted(status for status, _ in replies) == [200] + [400] * 5

    named, ids = {"SecretId": "staged"}, [uuid.uuid4().hex for _ in range(4)]
    Raw(agents[0])("secretsmanager.CreateSecret", {"Name": "staged"})
    for one in ids:
        put = named | {"SecretString": one, "ClientRequestToken": one}
        at_once(lambda agent, put=put: Raw(agent)("secretsmanager.PutSecretValue", put), agents)
    listed = Raw(agents[0])(
        "secretsmanager.ListSecretVersionIds", named | {"IncludeDeprecated": True}
    )
    assert sorted(version["VersionId"] for version in listed["Versions"]) == sorted(ids)

    def move(number):
        stage = {"VersionStage": "AWSCURRENT", "RemoveFromVersionId": ids[3]}
        members = named | stage | {"MoveToVersionId": ids[number]}
        return Raw(agents[number]).attempt("secretsmanager.UpdateSecretVersionStage", members)[0]

    statuses = at_once(move, range(3))
    assert sorted(statuses) == [200, 400, 400]
    assert {agent.cli("secret", "get", "staged").stdout for agent in agents} == {
        ids[statuses.index(200)]
    }


def test_an_idempotency_token_gives_one_certificate(agents):
    ca, csr = pki.Ca(agents[0]).activate(), pki.make_csr()
    clients = [agent.client("acm-pca") for agent in agents] * 2
    made = at_once(lambda client: ca.request(csr, client=client, IdempotencyToken="once"), clients)
    assert len({reply["CertificateArn"] for reply in made}) == 1


def test_a_revocation_is_on_every_agents_next_crl_and_no_number_has_two(agents):
    ca, seen = pki.Ca(agents[0], **pki.with_crl()).activate(), {}

    def revoke_and_fetch(number):
        client, other, numbers = agents[number].client("acm-pca"), Raw(agents[number - 1]), []
        for _ in range(15):
            serial = pki.serial(ca.request(client=client))
            ca.call(
                "revoke_certificate",
                client,
                CertificateSerial=serial,
                RevocationReason="SUPERSEDED",
            )
            der = other(f"GET /crl/{ca.id}.crl")
            crl = x509.load_der_x509_crl(der)
            assert int(serial, 16) in {entry.serial_number for entry in crl}
            numbers.append(pki.extension(crl, x509.CRLNumber).value.crl_number)
            assert seen.setdefault(numbers[-1], der) == der
        assert numbers == sorted(set(numbers))

    at_once(revoke_and_fetch, range(3))
    assert len(ca.crl()) == 45


def test_a_revocation_replaces_another_agents_cached_ocsp_answer(agents, scratch):
    ca = pki.Ca(
        agents[0], RevocationConfiguration={"OcspConfiguration": {"Enabled": True}}
    ).activate()
    issued, leaf, root = ca.issue(), scratch / "leaf", scratch / "root"
    leaf.write_text(issued["Certificate"])
    root.write_text(ca.certificate())
    ask = ("openssl", "ocsp", "-no_nonce", "-issuer", root, "-cert", leaf, "-CAfile", root)
    assert ": good" in run(*ask, "-url", f"{agents[1].url}/ocsp").stdout
    ca.revoke(issued)
    assert ": revoked" in run(*ask, "-url", f"{agents[1].url}/ocsp").stdout


def test_a_listing_goes_on_at_another_agent_in_the_order_of_bytes(agents):
    names = ["page/B", "page/_", "page/a", "page/a-b", "page/ab"]
    for name in names:
        Raw(agents[0])("secretsmanager.CreateSecret", {"Name": name})
    members = {"Filters": [{"Key": "name", "Values": ["page/"]}], "SortBy": "name", "MaxResults": 2}
    found = []
    for agent in agents:
        page = Raw(agent)("secretsmanager.ListSecrets", members)
        found += [secret["Name"] for secret in page["SecretList"]]
        members["NextToken"] = page.get("NextToken")
    assert found == names


def test_text_that_postgresql_cannot_hold_comes_back_whole(agents):
    text = "a\0b\1\1c\1\2"
    Raw(agents[0])("secretsmanager.CreateSecret", {"Name": "odd", "Description": text})
    assert (
        Raw(agents[1])("secretsmanager.DescribeSecret", {"SecretId": "odd"})["Description"] == text
    )


def test_each_agent_keeps_its_own_audit_chain(agents):
    agents[1].cli("user", "create", "logged-once")
    logs = [str(agent.audit_records()) for agent in agents]
    assert ["logged-once" in log for log in logs] == [False, True, False]
    for agent in agents:
        agent.stop()
        agent.start()
    keys = [
        {r["details"]["key"] for r in agent.audit_records() if r["action"] == "keyward:Checkpoint"}
        for agent in agents
    ]
    assert len(set.union(*keys)) == sum(map(len, keys)) == 3
    assert all(agent.cli_json("audit", "verify")["Checkpoints"] for agent in agents)
