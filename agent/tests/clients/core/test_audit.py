"""The audit log: complete, chained, and a condition of every change."""

import base64
import hashlib
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.devices import Token, assert_signs
from harness.errors import refused


@pytest.fixture
def served(scratch):
    with Token(scratch / "token").agent(scratch) as running:
        yield running.with_administrator()


def log_of(agent):
    return agent.dir / "audit/audit.jsonl"


def records_of(agent, response):
    request_id = response["ResponseMetadata"]["RequestId"]
    return [record for record in agent.audit_records() if record["request_id"] == request_id]


def checked_hashes(agent):
    """Recomputes the chain without the agent's help."""
    hashes = ["0" * 64]
    for number, line in enumerate(log_of(agent).read_bytes().splitlines(), 1):
        record = json.loads(line)
        assert (record["seq"], record["prev"]) == (number, hashes[-1])
        hashes.append(hashlib.sha256(line[: line.rindex(b',"hash":')]).hexdigest())
        assert record["hash"] == hashes[-1]
    return hashes


def test_an_allowed_call_is_on_record_when_its_reply_arrives(served):
    arn = served.cli_json("ca", "create", "Root")["Arn"]
    reply = served.client("acm-pca").describe_certificate_authority(CertificateAuthorityArn=arn)
    [record] = records_of(served, reply)
    expected = {
        "caller": "arn:aws:iam::123456789012:user/admin",
        "credential": served.credentials[0],
        "action": "acm-pca:DescribeCertificateAuthority",
        "resource": arn,
        "region": "us-east-1",
        "outcome": "success",
    }
    assert {name: record[name] for name in expected} == expected
    assert record["source"].startswith("tcp 127.0.0.1:")


def test_a_change_is_recorded_before_and_after_without_its_values(served):
    arn = served.cli_json("ca", "create", "Root")["Arn"]
    reply = served.client("acm-pca").tag_certificate_authority(
        CertificateAuthorityArn=arn, Tags=[{"Key": "note", "Value": "a-private-remark"}]
    )
    assert [record["outcome"] for record in records_of(served, reply)] == ["started", "success"]
    assert "a-private-remark" not in log_of(served).read_text()


def test_a_refused_call_is_on_record_when_its_reply_arrives(served):
    key = served.create_user("powerless")
    for credentials, members, expected in [
        (key, {}, ("denied", "AccessDeniedException", "user/powerless")),
        ((key[0], "wrong"), {}, ("denied", "InvalidSignatureException", "anonymous")),
        (None, {"NextToken": "bogus"}, ("error", "InvalidNextTokenException", "user/admin")),
    ]:
        client = served.client("acm-pca", credentials)
        with pytest.raises(client.exceptions.ClientError, match=expected[1]) as caught:
            client.list_certificate_authorities(**members)
        [record] = records_of(served, caught.value.response)
        assert (record["outcome"], record["error"], record["caller"].split(":")[-1]) == expected


def test_concurrent_calls_form_one_chain_that_verify_agrees_with(served):
    client = served.client("acm-pca")
    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda _: client.list_certificate_authorities(), range(80)))
    verified = served.cli_json("audit", "verify")
    assert checked_hashes(served)[verified["Records"]] == verified["LastHash"]
    recorded = {record["request_id"] for record in served.audit_records()}
    assert len(recorded & {reply["ResponseMetadata"]["RequestId"] for reply in replies}) == 80
    assert served.cli("audit", "verify").stdout.startswith("The audit log is intact: ")


@pytest.mark.parametrize(
    ("damage", "finding"),
    [
        (lambda lines: [lines[0].replace("admin", "other"), *lines[1:]], "line 1: it has been"),
        (lambda lines: [lines[0], *lines[2:]], "line 2: it does not follow"),
        (lambda lines: [lines[1], lines[0], *lines[2:]], "line 1: it does not follow"),
        (lambda lines: lines[:-1], "it ends after line 3"),
        (lambda lines: [], "it ends after line 0"),
    ],
    ids=["edited", "removed", "swapped", "truncated", "emptied"],
)
def test_verify_finds_damage(served, damage, finding):
    log = log_of(served)
    log.write_text("".join(damage(log.read_text().splitlines(keepends=True))))
    assert finding in served.cli_error("audit", "verify")


def test_an_edit_made_while_the_agent_was_stopped_is_found(served):
    served.stop()
    log = log_of(served)
    log.write_text(log.read_text().replace("CreateAccessKey", "GetUser"))
    served.start()
    assert "line 3: it has been changed" in served.cli_error("audit", "verify")


def test_nothing_is_served_or_changed_while_the_log_cannot_be_written(served):
    log, aside = log_of(served), served.root / "aside"
    # Permissions would not stop root.
    log.rename(aside)
    log.mkdir()
    assert "the audit log cannot be written" in served.cli_error("user", "create", "unseen")
    with refused("ServiceUnavailable", "the audit log cannot be written", 503):
        served.client("acm-pca").list_certificate_authorities()
    log.rmdir()
    aside.rename(log)
    assert [user["UserName"] for user in served.cli_json("user", "list")] == ["admin"]
    served.cli("user", "create", "unseen")
    assert served.cli_json("audit", "verify")["LastHash"] in checked_hashes(served)


def test_the_chain_goes_on_after_a_kill_in_the_middle_of_a_line(served):
    reply = served.client("acm-pca").list_certificate_authorities()
    served.kill()
    with log_of(served).open("a") as log:
        log.write('{"seq":6,"ti')
    served.start()
    assert [record["outcome"] for record in records_of(served, reply)] == ["success"]
    served.cli("user", "create", "later")
    assert served.cli_json("audit", "verify")["LastHash"] in checked_hashes(served)


def test_no_credential_reaches_the_database_or_a_log(scratch):
    token = Token(scratch / "token")
    agent = token.agent(scratch / "agent")
    agent.environment = {**token.environment, "KEYWARD_LOG": "debug"}

    def assert_absent(secrets):
        for path in filter(lambda path: path.is_file(), agent.root.rglob("*")):
            content = path.read_bytes()
            for secret in map(str.encode, secrets):
                for form in (secret, secret.hex().encode(), base64.b64encode(secret)[:-4]):
                    assert form not in content, path

    with agent:
        key_id, secret = agent.with_administrator().credentials
        bearer = agent.cli_json("user", "token", "admin")["Token"]
        agent.cli("ca", "create", "Root")
        assert_signs(agent, "Root")
        agent.client("acm-pca").list_certificate_authorities()
        assert agent.curl("Keyward.ListUsers", {}, "-H", f"X-Vault-Token: {bearer}")[0] == 200
        # The slips that people make: a secret where its id, or a scheme, belongs.
        assert agent.curl("Keyward.ListUsers", {}, "-H", f"Authorization: {bearer}")[0] == 400
        assert "no access key or token" in agent.cli_error("user", "revoke", "admin", bearer)
        swapped = agent.client("acm-pca", (secret, key_id))
        with pytest.raises(swapped.exceptions.ClientError, match="InvalidClientT|IncompleteSig"):
            swapped.list_certificate_authorities()
        # The id shows that the search would find a value that was stored.
        stored = agent.stored.content()
        assert key_id.encode() in stored
        assert not any(word.encode() in stored for word in (secret, bearer, token.pin))
        assert_absent([secret, bearer, token.pin])
    assert_absent([secret, bearer, token.pin])
