"""`auth/aws/login`: which signed requests log in, and what the bearer token is good for."""

import socket
import tomllib

import hvac
import pytest

from harness.anywhere import Access, allow, create_role
from harness.devices import Token
from harness.raw import Raw
from harness.vault import AWS_STS, RawClient, enclosing, login_fields, signed_for_login
from roles_anywhere.x509_client import create_session, root

SERVER_ID = "X-Vault-AWS-IAM-Server-ID"


def log_in(agent, fields):
    return RawClient(agent.url, None)("POST", "auth/aws/login", fields)


def assert_refused(agent, fields, text=SERVER_ID):
    status, reply = log_in(agent, fields)
    assert (status, list(reply)) == (403, ["errors"])
    assert text in reply["errors"][0]
    assert agent.audit_records()[-1]["outcome"] == "denied"


def recorded_from_boto3(agent):
    """The URL, body and headers of a call that boto3 has really made."""
    sts, sent = agent.client("sts"), []
    sts.meta.events.register("before-send", lambda request, **_: sent.append(request))
    sts.get_caller_identity()
    [request] = sent
    text = {k: v if isinstance(v, str) else v.decode() for k, v in request.headers.items()}
    return request.url, request.body, text


def test_a_request_that_was_sent_to_the_agent_does_not_log_in(token_agent):
    url, body, headers = recorded_from_boto3(token_agent)
    host = {"Host": url.split("/")[2]}
    assert_refused(token_agent, enclosing(url, body, headers))
    assert_refused(token_agent, enclosing(url, body, headers | {SERVER_ID: "added-unsigned"}))
    assert_refused(token_agent, enclosing(AWS_STS, body, headers | host))
    assert_refused(token_agent, enclosing(AWS_STS, body, headers), "permission denied")


@pytest.mark.parametrize("url", ["http://localhost/", "https://sts.amazonaws.com.example/"])
def test_any_host_but_aws_sts_needs_the_signed_header(token_agent, url):
    keys = token_agent.credentials
    assert_refused(token_agent, login_fields(keys, url=url))
    fields = login_fields(keys, url=url, headers={SERVER_ID: "any"})
    assert [log_in(token_agent, fields)[0] for _ in range(2)] == [200, 200]


@pytest.mark.parametrize("region", ["us-east-1", "eu-west-1"])
def test_hvac_logs_in_as_it_does_by_default_without_the_setting(token_agent, region):
    vault = hvac.Client(token_agent.url, token="")
    vault.auth.aws.iam_login(*token_agent.credentials, region=region)
    assert vault.is_authenticated()


def test_the_setting_demands_its_value_of_every_login(scratch):
    with Token(scratch / "token").agent(scratch, '[vault]\niam_server_id = "kw.example"') as agent:
        keys = agent.with_administrator().credentials
        assert_refused(agent, login_fields(keys))
        assert_refused(agent, login_fields(keys, headers={SERVER_ID: "other.example"}))
        request = signed_for_login(keys)
        unsigned = {**request.headers, SERVER_ID: "kw.example"}
        assert_refused(agent, enclosing(request.url, request.data, unsigned))
        vault = hvac.Client(agent.url, token="")
        vault.auth.aws.iam_login(*keys, header_value="kw.example")
        assert vault.is_authenticated()


@pytest.mark.parametrize("value", ["", "two words"])
def test_a_server_id_that_no_client_could_sign_stops_the_start(scratch, value):
    agent = Token(scratch / "token").agent(scratch, f'[vault]\niam_server_id = "{value}"')
    assert "vault.iam_server_id: must be" in agent.start_failure()


def test_init_writes_the_setting(scratch):
    token = Token(scratch / "token")
    agent = token.agent(scratch)
    for options, expected in [((), socket.gethostname()), (("--iam-server-id", "kw"), "kw")]:
        agent.config_file.unlink()
        place = ("--config", agent.config_file, "--module", token.module)
        agent.cli("init", *place, *options, env=token.environment)
        assert tomllib.loads(agent.config_file.read_text())["vault"] == {"iam_server_id": expected}


@pytest.mark.parametrize("signer", ["access key", "session"])
def test_a_logins_token_works_only_on_the_vault_api(token_agent, signer):
    keys = token_agent.credentials
    if signer == "session":
        ca = root()
        access = Access(token_agent, ca.pem, create_role(token_agent, allow("*")))
        keys = create_session(access, ca.leaf()).keys
    token = log_in(token_agent, login_fields(keys))[1]["auth"]["client_token"]
    with Raw(token_agent, token_agent.url, token) as call:
        call("POST /v1/secret/data/app", {"data": {"a": "b"}})
        for route, members in [
            ("secretsmanager.ListSecrets", {}),
            ("Keyward.CreateAccessKey", {"UserName": "admin"}),
            ("Keyward.CreateToken", {"UserName": "admin"}),
            ("GET /trustanchors", None),
            ("GET /metrics", None),
        ]:
            status, reply = call.attempt(route, members)
            assert status in (400, 403), route
            assert "only on the Vault API" in str(reply)
    with Raw(token_agent, token_agent.url, token_agent.variables["VAULT_TOKEN"]) as call:
        assert call("secretsmanager.ListSecrets", {}) == {"SecretList": []}
