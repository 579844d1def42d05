"""Agents die, and PostgreSQL crashes or freezes."""

import signal
from contextlib import ExitStack

import pytest

from harness.devices import health
from harness.load import Load
from harness.pki import Ca, with_crl
from harness.postgres import Postgres
from harness.processes import wait_for
from harness.raw import Raw
from secrets_manager.rotation_puppet import STEPS, Puppet, Rotated
from several_agents.fleet import Fleet

pytestmark = pytest.mark.own_database


def test_three_agents_outlive_one_of_them_and_a_crash_of_the_database(scratch):
    with Postgres(scratch / "postgres", fsync="on") as server, ExitStack() as stack:
        fleet = Fleet(scratch, server.create_database(), stack)
        agents = fleet.add(3)
        load = Load(fleet.any, Ca(agents[0], **with_crl()).activate(), may_refuse=True)

        def until_it_has_advanced():
            goal = load.increments + 15, len(load.serials) + 15
            wait_for(
                lambda: load.increments > goal[0] and len(load.serials) > goal[1], "writes", 30
            )

        with load.running():
            until_it_has_advanced()
            killed = fleet.leader()
            killed.kill()
            until_it_has_advanced()
            server.stop(signal.SIGQUIT)
            wait_for(lambda: {health(agent.url) for agent in fleet.running()} == {503}, "alarms")
            server.start()
            until_it_has_advanced()
        assert len(fleet.running()) == 2
        assert fleet.leader() is not killed

        killed.start()
        load.verify(everything=True)
        with fleet.any() as call:
            assert load.revoked <= {entry.serial_number for entry in load.fetch_crl(call)}
        # A key whose making the outage cut short goes with a restart, or after half an hour.
        for agent in agents:
            agent.crash_and_restart()
        unsettled = "SELECT id FROM device_keys WHERE state <> 'live'"
        wait_for(lambda: not killed.stored.query(unsettled), "the sweep")
        for agent in agents:
            assert health(agent.url) == 200
            agent.cli("audit", "verify")
        print(f"{len(load.checks)} acknowledged writes checked, and a counter of {load.increments}")


def test_a_rotation_runs_on_one_agent_and_another_takes_it_over(fleet):
    puppet = Puppet(fleet.root)
    leader, other, third = fleet.add(3, puppet.table())
    other.puppet = puppet
    secret = Rotated(other)
    version = secret.rotate()
    secret.step("createSecret").play()
    abandoned = secret.step("setSecret")
    assert abandoned.environment["AWS_ENDPOINT_URL"] == leader.url
    leader.kill()

    steps = secret.complete(STEPS[1:])
    assert {step.environment["AWS_ENDPOINT_URL"] for step in steps} == {fleet.leader().url}
    assert (secret.value(), steps[0].version) == ("new", version)
    assert sorted(fleet.actions("keyward:RunRotationStep")) == [0, 1, 3]
    assert not puppet.waiting()


def test_a_rotation_is_cancelled_through_an_agent_that_does_not_run_it(fleet):
    puppet = Puppet(fleet.root)
    _, other = fleet.add(2, puppet.table())
    other.puppet = puppet
    secret = Rotated(other)
    secret.rotate()
    step = secret.step("createSecret")
    secret.call("cancel_rotate_secret")
    step.wait_until_killed()
    assert secret.value() == "old"


def test_the_leader_alone_replicates_publishes_and_purges_and_hands_over(fleet):
    first, second = fleet.add(2, top='regions = ["us-east-1", "eu-west-1"]')
    client = second.client("secretsmanager")

    def replicate(name):
        regions = [{"Region": "eu-west-1"}]
        client.create_secret(Name=name, SecretString=name, AddReplicaRegions=regions)
        read = ("secret", "get", name, "--region", "eu-west-1")
        wait_for(lambda: second.cli(*read, check=False).stdout == name, "the replica")

    def crls(agent):
        return [*agent.dir.glob("buckets/**/*.crl")]

    replicate("before")
    Ca(second, **with_crl(S3BucketName="crls")).activate()
    wait_for(lambda: crls(first), "the CRL")
    assert not crls(second)
    assert fleet.actions("keyward:ReplicateSecret")[1] == 0

    client.create_secret(Name="doomed")
    client.delete_secret(SecretId="doomed")
    first.stop()
    second.stored.change("UPDATE secrets SET purge_at = 1 WHERE name = 'doomed'")
    replicate("after")
    wait_for(lambda: crls(second), "the CRL")
    wait_for(lambda: "doomed" not in second.stored.query("SELECT name FROM secrets"), "the purge")


def test_a_frozen_agent_loses_the_jobs_and_knows_it(fleet):
    first, second = fleet.add(2)
    first.process.send_signal(signal.SIGSTOP)
    try:
        wait_for(lambda: second.cli_json("status")["RunsScheduledJobs"], "the takeover")
        second.cli("secret", "put", "meanwhile", input="v")
    finally:
        first.process.send_signal(signal.SIGCONT)
    wait_for(lambda: "no longer runs the scheduled jobs" in first.log(), "its resignation")
    assert first.cli("secret", "get", "meanwhile").stdout == "v"
    assert fleet.leader() is second


def test_a_frozen_database_gets_retryable_errors_and_nothing_from_a_cache(fleet, server):
    [agent] = fleet.add()
    agent.cli("secret", "put", "cached", input="v")
    read = ("secretsmanager.GetSecretValue", {"SecretId": "cached"})
    assert [Raw(agent)(*read)["SecretString"] for _ in range(3)] == ["v"] * 3
    server.signal_everyone(signal.SIGSTOP)
    try:
        assert Raw(agent).attempt(*read)[0] == 503
        assert Raw(agent).attempt("Keyward.CreateUser", {"UserName": "late"})[0] == 503
    finally:
        server.signal_everyone(signal.SIGCONT)
    wait_for(lambda: Raw(agent).attempt(*read)[0] == health(agent.url) == 200, "recovery")
