"""What a rotation function is given, what it may do, and who may start it."""

import json
import os
import pwd
import sys

import psycopg
import pytest

from harness.agent import REPOSITORY
from harness.devices import Token
from harness.errors import refused
from harness.postgres import Postgres
from harness.processes import wait_for
from secrets_manager.rotation_puppet import FUNCTION, OUTPUT, STEPS, Puppet, PuppetAgent, Rotated

UNKNOWN = "InvalidClientTokenId"


@pytest.fixture(scope="module")
def shared(module_scratch):
    with PuppetAgent(module_scratch, environment={"AGENT_ONLY": "private"}) as running:
        yield running


@pytest.fixture
def secret(shared, request):
    secret = Rotated(shared, request.node.originalname)
    yield secret
    secret.call("delete_secret", ForceDeleteWithoutRecovery=True)


def served(root, settings):
    puppet = Puppet(root)
    agent = Token(root / "token").agent(root, puppet.table(settings))
    agent.puppet = puppet
    return agent


@pytest.mark.parametrize("backend", ["softhsm", "swtpm"])
def test_the_four_steps_run_in_order_and_their_output_is_in_no_log(scratch, backend):
    with PuppetAgent(scratch, backend, {"KEYWARD_LOG": "debug"}) as agent:
        secret = Rotated(agent)
        version = secret.rotate()
        steps = secret.complete(value="the-rotated-value")
        token = steps[0].event["RotationToken"]
        common = {"SecretId": secret.arn, "ClientRequestToken": version, "RotationToken": token}
        assert [step.event for step in steps] == [{"Step": name, **common} for name in STEPS]
        assert secret.stages() == {secret.first: ["AWSPREVIOUS"], version: ["AWSCURRENT"]}
        assert secret.value() == "the-rotated-value"
        described = secret.describe()
        assert (described["RotationEnabled"], described["RotationLambdaARN"]) == (True, FUNCTION)
        assert described["LastRotatedDate"] >= described["CreatedDate"]
        logs = agent.log() + json.dumps(agent.audit_records())
        session = steps[0].environment["AWS_SESSION_TOKEN"]
        for private in (OUTPUT, "the-rotated-value", token, session, steps[0].key[1]):
            assert private not in logs


def test_a_function_inherits_nothing_of_the_agents_environment(shared, secret):
    secret.rotate()
    environment = secret.step("createSecret").environment
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
        assert environment.pop(name) not in shared.credentials
    assert environment == {
        "PATH": "/usr/local/bin:/usr/bin:/bin",
        "LANG": "C.UTF-8",
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": shared.url,
        "SECRETS_MANAGER_ENDPOINT": shared.url,
        "AWS_EC2_METADATA_DISABLED": "true",
    }


def test_credentials_reach_only_their_secret_even_beside_a_public_one(shared, secret):
    private, public = Rotated(shared, "private"), Rotated(shared, "public")
    everyone = {"Effect": "Allow", "Principal": "*", "Action": "secretsmanager:*", "Resource": "*"}
    policy = json.dumps({"Version": "2012-10-17", "Statement": [everyone]})
    public.call("put_resource_policy", ResourcePolicy=policy, BlockPublicPolicy=False)
    nobody = shared.client("secretsmanager", shared.create_user("nobody"))
    assert nobody.get_secret_value(SecretId=public.arn)["SecretString"] == "old"

    secret.rotate()
    client = secret.step("createSecret").client()
    assert client.get_secret_value(SecretId=secret.arn)["SecretString"] == "old"
    assert len(client.get_random_password()["RandomPassword"]) == 32
    for operation, members in [
        ("get_secret_value", {"SecretId": private.arn}),
        ("get_secret_value", {"SecretId": public.arn}),
        ("put_secret_value", {"SecretId": public.arn, "SecretString": "x"}),
        ("delete_secret", {"SecretId": secret.arn}),
        ("put_resource_policy", {"SecretId": secret.arn, "ResourcePolicy": policy}),
        ("create_secret", {"Name": "another"}),
        ("list_secrets", {}),
    ]:
        with refused("AccessDeniedException"):
            getattr(client, operation)(**members)


def test_credentials_need_their_session_token_and_end_with_the_step(shared, secret):
    secret.rotate()
    first = secret.step("createSecret")
    for token in (None, "x" * 64):
        client = shared.client("secretsmanager", first.key, aws_session_token=token)
        with refused(UNKNOWN):
            client.get_secret_value(SecretId=secret.arn)
    first.play()
    assert secret.step("setSecret").client().describe_secret(SecretId=secret.arn)["ARN"]
    with refused(UNKNOWN):
        first.client().get_secret_value(SecretId=secret.arn)


def test_a_caller_cannot_choose_a_command(shared, secret, scratch):
    touch = f"touch {scratch}/ran"
    paths = (str(shared.puppet.path), "../puppet")
    for name in ("other", FUNCTION + "2", *paths, f"puppet; {touch}", f"$({touch})"):
        with refused("InvalidParameterException", "has no rotation function"):
            secret.rotate(RotationLambdaARN=name)
    with refused("InvalidRequestException", "No Lambda rotation function ARN"):
        secret.call("rotate_secret")
    assert not secret.describe().get("RotationEnabled")
    assert (list(scratch.iterdir()), shared.puppet.waiting()) == ([], [])


def test_rotating_takes_the_right_to_invoke_that_function(shared, secret):
    def client(user, function):
        key = shared.create_user(
            user,
            {"Effect": "Allow", "Action": "secretsmanager:RotateSecret", "Resource": "*"},
            {"Effect": "Allow", "Action": "lambda:InvokeFunction", "Resource": function},
        )
        return shared.client("secretsmanager", key)

    other = client("other", "arn:aws:lambda:*:*:function:other")
    for spelling in (FUNCTION, "puppet", FUNCTION + ":other"):
        with refused("AccessDeniedException", "lambda:InvokeFunction"):
            other.rotate_secret(SecretId=secret.arn, RotationLambdaARN=spelling)
    allowed = client("invoker", "arn:aws:lambda:*:*:function:puppet")
    reply = allowed.rotate_secret(SecretId=secret.arn, RotationLambdaARN=FUNCTION)
    assert secret.step("createSecret").version == reply["VersionId"]
    with refused("AccessDeniedException", "lambda:InvokeFunction"):
        other.rotate_secret(SecretId=secret.arn)


def test_the_time_limit_kills_the_function_and_its_children(scratch):
    with served(scratch, "timeout_seconds = 2") as agent:
        secret = Rotated(agent.with_administrator())
        secret.rotate()
        secret.step("createSecret").wait_until_killed()
        assert "killed after its time limit of 2 s" in secret.failures()[0]
        assert secret.value() == "old"


def test_a_function_runs_with_its_configured_user_environment_and_log(scratch):
    # Only root can become someone else.
    user = pwd.getpwnam("nobody") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())
    groups = {user.pw_gid, *(os.getgroups() if os.geteuid() else ())}
    settings = f'user = "{user.pw_name}"\nenvironment = {{ MODE = "a b" }}\nlog_file = "out"'
    with served(scratch, settings) as agent:
        secret = Rotated(agent.with_administrator())
        secret.rotate()
        step = secret.step("createSecret")
        uid, *gids = map(int, (step.folder / "ids").read_text().split())
        assert (uid, set(gids), step.environment["MODE"]) == (user.pw_uid, groups, "a b")
        assert (scratch / "out").read_text() == f"{OUTPUT} out\n{OUTPUT} err\n"
        assert (scratch / "out").stat().st_mode & 0o777 == 0o600


def test_the_example_changes_a_real_postgresql_password(scratch):
    command = json.dumps([sys.executable, str(REPOSITORY / "examples/rotate_postgres.py")])
    table = f'[rotation_functions.postgres]\ncommand = {command}\nlog_file = "out"\n'
    with (
        Postgres(scratch / "postgres", log_statement="all") as postgres,
        Token(scratch / "token").agent(scratch, table) as agent,
    ):
        with postgres.connect() as connection:
            connection.execute("CREATE ROLE app LOGIN PASSWORD 'first'")
        postgres.connect("app", "first").close()
        login = {"host": "127.0.0.1", "port": postgres.port, "username": "app", "password": "first"}
        secret = Rotated(agent.with_administrator())
        secret.call("put_secret_value", SecretString=json.dumps(login))
        secret.rotate(RotationLambdaARN="postgres")
        wait_for(lambda: "LastRotatedDate" in secret.describe(), "the rotation")

        password = json.loads(secret.value())["password"]
        assert json.loads(secret.value()) == {**login, "password": password}
        with postgres.connect("app", password) as connection:
            assert connection.execute("SELECT current_user").fetchone() == ("app",)
        with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
            postgres.connect("app", "first")
        assert password not in postgres.log() + agent.log() + (scratch / "out").read_text()
