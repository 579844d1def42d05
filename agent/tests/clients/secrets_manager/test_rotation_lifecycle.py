"""Schedules, and rotations that fail or are interrupted."""

from datetime import UTC, datetime

import pytest

from harness.errors import refused
from harness.processes import wait_for
from secrets_manager.rotation_puppet import STEPS, PuppetAgent, Rotated

UNKNOWN = "InvalidClientTokenId"


@pytest.fixture
def secret(scratch):
    with PuppetAgent(scratch) as agent:
        yield Rotated(agent)


def march(day, hour=0, minute=0, second=0):
    """In 2044, the first of March is a Tuesday."""
    return datetime(2044, 3, day, hour, minute, second, tzinfo=UTC)


def schedule(secret, **rules):
    secret.rotate(RotationRules=rules, RotateImmediately=False)
    secret.step("testSecret").exit()
    wait_for(lambda: len(secret.stages()) == 1, "the test's end")


def next_date(secret):
    return secret.describe().get("NextRotationDate")


def halfway(secret, **members):
    secret.rotate(**members)
    secret.step("createSecret").play()
    return secret.step("setSecret")


def assert_ended(secret, step):
    step.wait_until_killed()
    with refused(UNKNOWN):
        step.client().describe_secret(SecretId=secret.arn)


def test_the_next_rotation_date_is_the_end_of_the_next_window(secret):
    secret.agent.set_clock(march(1, 9, 30))
    for rules, day, last_hour in [
        ({"AutomaticallyAfterDays": 7}, 8, 23),
        ({"ScheduleExpression": "rate(10 days)", "Duration": "3h"}, 11, 2),
        ({"ScheduleExpression": "rate(4 hours)"}, 1, 12),
        ({"ScheduleExpression": "cron(0 8 ? * SAT *)", "Duration": "2h"}, 5, 9),
        ({"ScheduleExpression": "cron(0 16 L * ? *)"}, 31, 23),
    ]:
        schedule(secret, **rules)
        assert next_date(secret) == march(day, last_hour, 59, 59), rules
        assert rules.items() <= secret.describe()["RotationRules"].items()


def test_an_impossible_schedule_is_refused_and_changes_nothing(secret):
    for rules, text in [
        ({"ScheduleExpression": "rate(3 hours)"}, "from 4 hours"),
        ({"ScheduleExpression": "cron(0 1 30 FEB ? *)"}, "never comes"),
        ({"ScheduleExpression": "cron(0 22 * * ? *)", "Duration": "3h"}, "at most 2h"),
        ({"ScheduleExpression": "rate(1 day)", "AutomaticallyAfterDays": 1}, "either"),
    ]:
        with refused("InvalidParameterException", text):
            secret.rotate(RotationRules=rules)
    assert not secret.describe().get("RotationEnabled")


def test_a_rate_rotates_each_time_that_it_comes_round(secret):
    secret.agent.set_clock(march(1, 9))
    schedule(secret, ScheduleExpression="rate(10 days)")
    for day in (11, 21):
        secret.agent.set_clock(march(day, 5))
        secret.complete(value=f"day {day}")
        assert secret.value() == f"day {day}"
        assert march(day, 5) <= secret.describe()["LastRotatedDate"] < march(day, 6)
        assert next_date(secret) == march(day + 10, 23, 59, 59)


def test_a_missed_window_waits_for_the_next(secret):
    secret.agent.set_clock(march(1, 9))
    schedule(secret, ScheduleExpression="cron(0 8 ? * SAT *)", Duration="2h")
    secret.agent.set_clock(march(5, 10, 1))
    wait_for(lambda: next_date(secret) == march(12, 9, 59, 59), "the next window")
    assert (secret.agent.puppet.waiting(), secret.stages()) == ([], {secret.first: ["AWSCURRENT"]})
    secret.agent.set_clock(march(12, 8, 1))
    secret.complete()
    assert next_date(secret) == march(19, 9, 59, 59)


def test_without_rotate_immediately_only_a_copy_is_tested_and_then_removed(secret):
    secret.rotate(RotationRules={"AutomaticallyAfterDays": 30}, RotateImmediately=False)
    step = secret.step("testSecret")
    assert secret.value(VersionId=step.version, VersionStage="AWSPENDING") == "old"
    step.exit()
    wait_for(lambda: secret.stages() == {secret.first: ["AWSCURRENT"]}, "the test's end")
    assert len(secret.call("list_secret_version_ids", IncludeDeprecated=True)["Versions"]) == 1
    assert secret.describe()["RotationEnabled"]
    assert "LastRotatedDate" not in secret.describe()


def test_a_failed_step_is_retried_from_the_start_with_the_same_version(secret):
    step = halfway(secret)
    step.exit(3)
    assert "exit status: 3" in secret.failures()[0]
    assert_ended(secret, step)
    assert secret.value() == "old"
    secret.agent.advance_clock(6)
    assert {again.version for again in secret.complete()} == {step.version}
    assert secret.value() == "new"


def test_removing_the_pending_label_abandons_a_failing_rotation(secret):
    step = halfway(secret)
    step.exit(1)
    secret.failures()
    secret.call(
        "update_secret_version_stage", VersionStage="AWSPENDING", RemoveFromVersionId=step.version
    )
    assert secret.rotate() == secret.step("createSecret").version != step.version


def test_once_the_new_value_is_in_use_a_rotation_is_retried_outside_its_window(secret):
    secret.agent.set_clock(march(1, 9))
    schedule(secret, ScheduleExpression="cron(0 8 ? * SAT *)", Duration="2h")
    secret.agent.set_clock(march(5, 9))
    for name in STEPS[:2]:
        secret.step(name).play()
    secret.step("testSecret").exit(1)
    secret.failures()
    secret.agent.set_clock(march(6, 12))
    secret.complete()
    assert secret.value() == "new"


def test_exiting_with_zero_without_moving_the_label_is_a_failure(secret):
    secret.rotate()
    for name in STEPS[:3]:
        secret.step(name).play()
    secret.step("finishSecret").exit(0)
    assert "did not move AWSCURRENT" in secret.failures()[0]
    assert secret.value() == "old"
    assert "LastRotatedDate" not in secret.describe()


def test_an_unfinished_rotation_blocks_another_but_not_a_repeat_of_its_request(secret):
    step = halfway(secret)
    with refused("InvalidRequestException", "A previous rotation isn't complete"):
        secret.rotate()
    assert secret.rotate(ClientRequestToken=step.version) == step.version
    step.exit()
    secret.complete(STEPS[2:])
    assert secret.stages() == {secret.first: ["AWSPREVIOUS"], step.version: ["AWSCURRENT"]}


def test_cancelling_kills_the_function_and_leaves_the_pending_version(secret):
    step = halfway(secret, RotationRules={"AutomaticallyAfterDays": 1})
    assert secret.call("cancel_rotate_secret")["VersionId"] == step.version
    assert_ended(secret, step)
    assert (secret.describe()["RotationEnabled"], next_date(secret)) == (False, None)
    assert secret.stages() == {secret.first: ["AWSCURRENT"], step.version: ["AWSPENDING"]}
    with refused("InvalidRequestException", "Remove AWSPENDING"):
        secret.rotate()
    secret.call(
        "update_secret_version_stage", VersionStage="AWSPENDING", RemoveFromVersionId=step.version
    )
    assert secret.rotate() == secret.step("createSecret").version != step.version


@pytest.mark.parametrize("force", [False, True])
def test_deleting_the_secret_kills_the_function(secret, force):
    step = halfway(secret)
    secret.call("delete_secret", ForceDeleteWithoutRecovery=force)
    assert_ended(secret, step)


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_a_restart_resumes_at_the_interrupted_step_with_new_credentials(secret, ending):
    step = halfway(secret)
    getattr(secret.agent, ending)()
    secret.agent.start()
    again = secret.step("setSecret")
    assert again.version == step.version
    with refused(UNKNOWN):
        step.client().describe_secret(SecretId=secret.arn)
    again.exit()
    secret.complete(STEPS[2:])
    assert secret.value() == "new"


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_an_interrupted_function_does_not_run_beside_its_replacement(secret, ending):
    step = halfway(secret)
    getattr(secret.agent, ending)()
    secret.agent.start()
    secret.step("setSecret")
    step.wait_until_killed(children=ending == "stop")
