"""The real `bao` command, over TCP and over the agent's socket."""

import json
from uuid import uuid4

import pytest

from harness.vault import RawClient, bao

CAS_MISMATCH = "check-and-set parameter did not match the current version"


class Bao:
    """Takes a command as one string of words, in which `MOUNT` stands for the test's mount."""

    def __init__(self, address, token, mount):
        self.address, self.token, self.mount = address, token, mount

    def __call__(self, command, **options):
        return self._run(command, **options).stdout

    def json(self, command):
        """Flags have to come before the first argument, so this one follows the subcommand."""
        words = command.split()
        position = 3 if words[1] == "metadata" else 2
        return json.loads(self(" ".join([*words[:position], "-format=json", *words[position:]])))

    def data(self, arguments):
        return self.json(f"kv get {arguments}")["data"]["data"]

    def refusal(self, command):
        result = self._run(command, check=False)
        assert result.returncode != 0, result.stdout
        return result.stderr

    def _run(self, command, **options):
        words = command.replace("MOUNT", self.mount).split()
        return bao(self.address, self.token, *words, **options)


@pytest.fixture(params=["tcp", "unix"])
def cli(request, token_agent):
    variables, mount = token_agent.variables, f"team/{uuid4()}"
    address = variables["VAULT_ADDR"] if request.param == "tcp" else f"unix://{token_agent.socket}"
    call = RawClient(token_agent.url, variables["VAULT_TOKEN"])
    assert call("POST", f"sys/mounts/{mount}", {"type": "kv-v2"})[0] == 204
    return Bao(address, variables["VAULT_TOKEN"], mount)


def as_user(agent, cli, *actions):
    """The same command with the one-hour token of a user who may do this to keys under `app/`."""
    name = f"user-{uuid4()}"
    resource = f"{cli.mount}/data/app/*"
    agent.create_user(name, {"Effect": "Allow", "Action": actions, "Resource": resource})
    token = agent.cli_json("user", "token", name, "--ttl", "1h", "--max-ttl", "3h")["Token"]
    return Bao(cli.address, token, cli.mount)


def test_put_and_get_by_version_and_field(cli):
    assert f"{cli.mount}/data/größe/db" in cli("kv put MOUNT/größe/db user=app password=één")
    document = {"password": "two", "port": 2**53 + 1}
    assert cli("kv put -mount=MOUNT -field=version größe/db -", input=json.dumps(document)) == "2"
    assert cli.data("MOUNT/größe/db") == document
    assert cli("kv get -mount=MOUNT -version=1 -field=password größe/db") == "één"
    assert ["password", "two"] in map(str.split, cli("kv get MOUNT/größe/db").splitlines())
    assert "not present" in cli.refusal("kv get -field=user MOUNT/größe/db")
    assert "No value found" in cli.refusal("kv get -version=3 MOUNT/größe/db")


def test_put_with_cas_needs_the_current_version(cli):
    cli("kv put -cas=0 MOUNT/key a=1")
    assert CAS_MISMATCH in cli.refusal("kv put -cas=0 MOUNT/key a=2")
    assert cli.json("kv put -cas=1 MOUNT/key a=3")["data"]["version"] == 2


def test_list_shows_keys_and_folders(cli):
    assert "No value found" in cli.refusal("kv list MOUNT")
    cli("kv put MOUNT/app a=1")
    cli("kv put MOUNT/app/db a=1")
    assert cli.json("kv list MOUNT") == cli.json("kv list -mount=MOUNT") == ["app", "app/"]
    assert cli("kv list -mount=MOUNT app").split() == ["Keys", "----", "db"]


def test_undelete_brings_back_deleted_versions_but_not_destroyed_ones(cli):
    def states():
        versions = cli.json("kv metadata get MOUNT/key")["data"]["versions"].values()
        return ["destroyed" if v["destroyed"] else bool(v["deletion_time"]) for v in versions]

    for number in (1, 2, 3):
        cli(f"kv put MOUNT/key n={number}")
    cli("kv delete MOUNT/key")
    assert cli.data("MOUNT/key") is None
    cli("kv delete -mount=MOUNT -versions=1,2 key")
    cli("kv destroy -mount=MOUNT -versions=1 key")
    assert states() == ["destroyed", True, True]
    # With -mount, this subcommand drops the first segment of a nested mount, whatever the server.
    cli("kv undelete -versions=1,3 MOUNT/key")
    assert states() == ["destroyed", True, False]
    assert cli.data("MOUNT/key") == {"n": "3"}
    assert "No data found" in cli.refusal("kv get -version=1 -field=n MOUNT/key")


@pytest.mark.parametrize("method", ["patch", "rw"])
def test_patch_changes_only_the_given_fields_of_an_existing_key(cli, method):
    absent = "Code: 404" if method == "patch" else "No value found"
    assert absent in cli.refusal(f"kv patch -method={method} MOUNT/key a=1")
    cli("kv put MOUNT/key a=1 b=1")
    assert cli(f"kv patch -method={method} -mount=MOUNT -field=version key b=2 c=2") == "2"
    assert cli.data("MOUNT/key") == {"a": "1", "b": "2", "c": "2"}


def test_patch_removes_fields_and_honours_cas(cli):
    cli("kv put MOUNT/key a=1 b=1")
    assert CAS_MISMATCH in cli.refusal("kv patch -cas=2 MOUNT/key a=2")
    cli("kv patch -cas=1 -remove-data=b MOUNT/key c=2")
    assert cli.data("MOUNT/key") == {"a": "1", "c": "2"}


def test_rollback_writes_a_live_version_again(cli):
    cli("kv put MOUNT/key n=1")
    cli("kv put MOUNT/key n=2")
    assert cli.json("kv rollback -mount=MOUNT -version=1 key")["data"]["version"] == 3
    assert cli.data("MOUNT/key") == {"n": "1"}
    cli("kv destroy -versions=2 MOUNT/key")
    assert "destroyed" in cli.refusal("kv rollback -version=2 MOUNT/key")


def test_metadata_is_put_patched_and_deleted_with_all_versions(cli):
    cli.refusal("kv metadata patch -max-versions=2 MOUNT/key")
    cli(
        "kv metadata put -mount=MOUNT -max-versions=3 -cas-required -delete-version-after=90m"
        " -custom-metadata=owner=ops -custom-metadata=tier=1 key"
    )
    assert "check-and-set parameter required" in cli.refusal("kv put MOUNT/key a=1")
    cli("kv put -cas=0 MOUNT/key a=1")
    cli(
        "kv metadata patch -mount=MOUNT -max-versions=4 -custom-metadata=site=north"
        " -remove-custom-metadata=tier key"
    )
    expected = {
        "max_versions": 4,
        "cas_required": True,
        "delete_version_after": "1h30m0s",
        "custom_metadata": {"owner": "ops", "site": "north"},
    }
    assert cli.json("kv metadata get -mount=MOUNT key")["data"].items() >= expected.items()
    assert "Version 1" in cli("kv metadata get MOUNT/key")
    cli("kv metadata delete -mount=MOUNT key")
    assert "No value found" in cli.refusal("kv metadata get MOUNT/key")
    assert "No value found" in cli.refusal("kv get -version=1 MOUNT/key")


def test_enable_versioning_leaves_a_mount_as_it_is(cli):
    cli("kv put MOUNT/key a=1")
    assert "Success!" in cli("kv enable-versioning MOUNT")
    assert cli.data("MOUNT/key") == {"a": "1"}
    assert "no mount entry found" in cli.refusal("kv enable-versioning absent")


def test_status_shows_an_unsealed_server(cli):
    assert ["Sealed", "false"] in map(str.split, cli("status").splitlines())
    status = json.loads(cli("status -format=json"))
    assert (status["initialized"], status["sealed"], status["ha_enabled"]) == (True, False, False)


@pytest.mark.parametrize("engine", ["kv-v2", "-version=2 kv"])
def test_secrets_engines_are_enabled_listed_and_disabled(cli, engine):
    cli(f"secrets enable -path=MOUNT-2 -description=second {engine}")
    assert "already in use" in cli.refusal(f"secrets enable -path=MOUNT-2/inner {engine}")
    listed = cli.json("secrets list")[f"{cli.mount}-2/"]
    assert (listed["description"], listed["options"]) == ("second", {"version": "2"})
    cli("secrets disable MOUNT-2")
    paths = cli("secrets list -detailed").split()
    assert (f"{cli.mount}/" in paths, f"{cli.mount}-2/" in paths) == (True, False)
    assert "preflight capability check" in cli.refusal("kv get MOUNT-2/key")


def test_other_engines_are_refused(cli):
    assert "only version 2" in cli.refusal("secrets enable -path=other kv")
    assert "plugin not found" in cli.refusal("secrets enable -path=other transit")


def test_a_token_is_looked_up_renewed_within_its_limit_and_revoked(token_agent, cli):
    user = as_user(token_agent, cli, "kv:read")
    token = user.json("token lookup")["data"]
    assert (token["id"], token["creation_ttl"], token["renewable"]) == (user.token, 3600, True)
    assert user.json("token renew -increment=2h")["auth"]["lease_duration"] == 7200
    capped = user.json("token renew -increment=9h")
    assert 7200 < capped["auth"]["lease_duration"] <= 10800
    assert "capped" in capped["warnings"][0]
    user("token revoke -self")
    assert "permission denied" in user.refusal("token lookup")
    assert "permission denied" in user.refusal("kv get MOUNT/app/db")
    assert "not renewable" in cli.refusal("token renew")


def test_a_token_can_do_what_its_capabilities_say(token_agent, cli):
    user = as_user(token_agent, cli, "kv:create", "kv:read")
    assert user("token capabilities MOUNT/data/app/db").strip() == "create, read"
    assert user("token capabilities MOUNT/data/other").strip() == "deny"
    user("kv put MOUNT/app/db a=1")
    assert user.data("MOUNT/app/db") == {"a": "1"}
    for command in ("put MOUNT/app/db a=2", "delete MOUNT/app/db", "get MOUNT/other", "list MOUNT"):
        assert "permission denied" in user.refusal(f"kv {command}")


def test_patch_falls_back_to_read_and_write_without_the_patch_capability(token_agent, cli):
    user = as_user(token_agent, cli, "kv:read", "kv:update")
    cli("kv put MOUNT/app/db a=1")
    assert "permission denied" in user.refusal("kv patch -method=patch MOUNT/app/db b=2")
    user("kv patch MOUNT/app/db b=2")
    assert cli.data("MOUNT/app/db") == {"a": "1", "b": "2"}
