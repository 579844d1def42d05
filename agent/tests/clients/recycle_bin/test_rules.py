"""The ten operations on retention rules, through boto3."""

import re
import time
from uuid import uuid4

import pytest
from botocore.exceptions import ClientError

from harness.agent import DAY, DevAgent
from harness.errors import refused

INVALID = ("ValidationException", 400, "INVALID_PARAMETER_VALUE")
BAD_TOKEN = ("ValidationException", 400, "INVALID_PAGE_TOKEN")
NOT_FOUND = ("ResourceNotFoundException", 404, "RULE_NOT_FOUND")
CONFLICT = ("ConflictException", 409, "INVALID_RULE_STATE")
OVER_QUOTA = ("ServiceQuotaExceededException", 402, "SERVICE_QUOTA_EXCEEDED")
OWN_TYPES = ("SECRET", "KV_SECRET", "CERTIFICATE_AUTHORITY", "KEY")


def period(days, unit="DAYS"):
    return {"RetentionPeriod": {"RetentionPeriodValue": days, "RetentionPeriodUnit": unit}}


def lock(days=7):
    delay = {"UnlockDelayValue": days, "UnlockDelayUnit": "DAYS"}
    return {"LockConfiguration": {"UnlockDelay": delay}}


def matching(*keys, value="v"):
    return [{"ResourceTagKey": str(key), "ResourceTagValue": value} for key in keys]


def tags(*keys, value="v"):
    return [{"Key": str(key), "Value": value} for key in keys]


def create(rbin, **members):
    return rbin.create_rule(**{"ResourceType": "SECRET", **period(7), **members})


def listed(rbin, **filters):
    rules = rbin.list_rules(**{"ResourceType": "SECRET", **filters})["Rules"]
    return {rule["Identifier"] for rule in rules}


def body(reply, status=200):
    assert reply.pop("ResponseMetadata")["HTTPStatusCode"] == status
    return reply


def refusal(operation, *arguments, **members):
    """The code, status and reason of a call that must fail."""
    with pytest.raises(ClientError) as caught:
        operation(*arguments, **members)
    reply = caught.value.response
    return reply["Error"]["Code"], reply["ResponseMetadata"]["HTTPStatusCode"], reply.get("Reason")


def calls_on(identifier, arn):
    """Each operation on one rule, in an order in which all but the last succeed."""
    by_id, by_arn = {"Identifier": identifier}, {"ResourceArn": arn}
    return {
        "get_rule": by_id,
        "update_rule": by_id | period(9),
        "tag_resource": by_arn | {"Tags": tags("a")},
        "untag_resource": by_arn | {"TagKeys": ["a"]},
        "list_tags_for_resource": by_arn,
        "lock_rule": by_id | lock(),
        "unlock_rule": by_id,
        "delete_rule": by_id,
    }


def allow(action, resource="*", **more):
    return {"Effect": "Allow", "Action": action, "Resource": resource, **more}


def user(agent, *statements):
    return agent.client("rbin", agent.create_user(uuid4().hex, *statements))


@pytest.fixture
def rbin(token_agent):
    return token_agent.client("rbin")


@pytest.fixture
def fresh(scratch):
    with DevAgent(scratch) as agent:
        yield agent


@pytest.mark.parametrize("kind", [*OWN_TYPES, "EBS_SNAPSHOT", "EC2_IMAGE", "EBS_VOLUME"])
def test_a_rule_is_created_read_listed_updated_and_deleted(rbin, kind):
    asked = {"ResourceType": kind, "Description": "a rule", "ResourceTags": matching("life")}
    rule = body(create(rbin, **asked, Tags=tags("a")), 201)
    assert rule.pop("Tags") == tags("a")
    assert (asked | period(7) | {"Status": "available"}).items() <= rule.items()
    assert not {"LockState", "LockConfiguration", "LockEndTime"} & set(rule)
    named = {"Identifier": rule["Identifier"]}
    assert re.fullmatch(r"[0-9a-zA-Z]{11}", rule["Identifier"])
    assert re.fullmatch(
        rf"arn:aws:rbin:us-east-1:\d{{12}}:rule/{rule['Identifier']}", rule["RuleArn"]
    )
    assert body(rbin.get_rule(**named)) == rule
    summary = {key: rule[key] for key in (*named, "RuleArn", "Description", "RetentionPeriod")}
    assert summary in body(rbin.list_rules(ResourceType=kind))["Rules"]
    for change in (period(3), {"Description": "other"}, {"ResourceTags": []}):
        rule |= change
        assert body(rbin.update_rule(**named, **change)) == rule == body(rbin.get_rule(**named))
    assert body(rbin.delete_rule(**named), 204) == {}
    for operation, members in calls_on(rule["Identifier"], rule["RuleArn"]).items():
        assert refusal(getattr(rbin, operation), **members) == NOT_FOUND, operation


BAD_RULES = {
    "unknown type": {"ResourceType": "BUCKET"},
    "no period": {"RetentionPeriod": None},
    "no days": period(0),
    "over ten years": period(3651),
    "hours": period(1, "HOURS"),
    "snapshot over a year": {"ResourceType": "EBS_SNAPSHOT", **period(366)},
    "volume over a week": {"ResourceType": "EBS_VOLUME", **period(8)},
    "long description": {"Description": "x" * 256},
    "two-line description": {"Description": "a\nb"},
    "51 resource tags": {"ResourceTags": matching(*range(51))},
    "6 exclusion tags": {"ExcludeResourceTags": matching(*range(6))},
    "empty tag key": {"ResourceTags": matching("")},
    "long tag value": {"ResourceTags": matching("a", value="x" * 257)},
    "both kinds of tag": {"ResourceTags": matching("a"), "ExcludeResourceTags": matching("b")},
    "short delay": lock(6),
    "long delay": lock(31),
    "locked with tags": {"ResourceTags": matching("a"), **lock()},
    "locked with exclusions": {"ExcludeResourceTags": matching("a"), **lock()},
}


@pytest.mark.parametrize("members", BAD_RULES.values(), ids=BAD_RULES)
def test_an_invalid_rule_is_refused(rbin, members):
    assert refusal(create, rbin, **members) == INVALID


def test_a_refused_change_leaves_the_rule_as_it_was(rbin):
    named = {"Identifier": create(rbin, ExcludeResourceTags=matching("a"))["Identifier"]}
    before = body(rbin.get_rule(**named))
    for change in ({"ResourceType": "KEY"}, {"ResourceTags": matching("b")}, period(0)):
        assert refusal(rbin.update_rule, **named, **change, Description="new") == INVALID
    assert refusal(rbin.lock_rule, **named, **lock()) == INVALID
    assert body(rbin.get_rule(**named)) == before


def test_a_malformed_identifier_or_arn_is_invalid(rbin):
    for operation, members in calls_on("short", "arn:aws:rbin:nonsense").items():
        assert refusal(getattr(rbin, operation), **members) == INVALID, operation


def test_tags_are_added_replaced_and_removed_even_on_a_locked_rule(rbin):
    named = {"ResourceArn": create(rbin, Tags=tags("a", "b c", "d"), **lock())["RuleArn"]}
    assert body(rbin.tag_resource(**named, Tags=tags("a", "e", value="w")), 201) == {}
    assert body(rbin.untag_resource(**named, TagKeys=["b c", "d", "absent"]), 204) == {}
    assert body(rbin.list_tags_for_resource(**named)) == {"Tags": tags("a", "e", value="w")}


def test_a_rule_has_at_most_fifty_tags(rbin):
    named = {"ResourceArn": create(rbin, Tags=tags(*range(50)))["RuleArn"]}
    assert refusal(rbin.tag_resource, **named, Tags=tags(50)) == OVER_QUOTA
    rbin.tag_resource(**named, Tags=tags(49, value="w"))
    assert len(rbin.list_tags_for_resource(**named)["Tags"]) == 50


def test_a_resource_tag_is_in_at_most_five_rules(rbin):
    popular = {"ResourceTags": matching("popular")}
    first, *_ = [create(rbin, **popular)["Identifier"] for _ in range(5)]
    other = create(rbin, ResourceTags=matching("popular", value="w"))["Identifier"]
    assert refusal(create, rbin, **popular) == OVER_QUOTA
    assert refusal(rbin.update_rule, Identifier=other, **popular) == OVER_QUOTA
    rbin.update_rule(Identifier=first, **popular, **period(9))
    rbin.delete_rule(Identifier=first)
    rbin.update_rule(Identifier=other, **popular)


def test_a_region_holds_250_rules_and_pages_through_them(fresh):
    rbin = fresh.client("rbin")
    made = {create(rbin)["Identifier"] for _ in range(250)}
    assert refusal(create, rbin, ResourceType="KEY") == OVER_QUOTA
    create(fresh.client("rbin", region="eu-west-1"))
    paging = {"ResourceType": "SECRET", "PaginationConfig": {"PageSize": 100}}
    pages = list(rbin.get_paginator("list_rules").paginate(**paging))
    assert [len(page["Rules"]) for page in pages] == [100, 100, 50]
    assert {rule["Identifier"] for page in pages for rule in page["Rules"]} == made
    token = pages[0]["NextToken"]
    assert re.fullmatch(r"[A-Za-z0-9+/=]{1,2048}", token)
    rbin.delete_rule(Identifier=pages[0]["Rules"][-1]["Identifier"])
    assert len(listed(rbin, NextToken=token)) == 150
    for members, expected in [
        ({"MaxResults": 0}, INVALID),
        ({"MaxResults": 1001}, INVALID),
        ({"LockState": "ajar"}, INVALID),
        ({"NextToken": "AAAA"}, BAD_TOKEN),
        ({"NextToken": token, "ResourceType": "KEY"}, BAD_TOKEN),
    ]:
        assert refusal(listed, rbin, **members) == expected, members


def test_filters_select_by_type_tags_and_lock_state(fresh):
    rbin = fresh.client("rbin")
    kinds = [{"ResourceTags": matching("a", "b")}, {"ExcludeResourceTags": matching("a")}]
    kinds += [lock(30), lock(30), lock(7), {"ResourceType": "KEY"}]
    ids = [create(rbin, **members)["Identifier"] for members in kinds]
    tagged, excluding, locked, pending, unlocked, key = ids
    for identifier in (pending, unlocked):
        rbin.unlock_rule(Identifier=identifier)
    fresh.advance_clock(8 * DAY)
    for filters, expected in [
        ({}, set(ids) - {key}),
        ({"ResourceType": "KEY"}, {key}),
        ({"ResourceTags": matching("a")}, {tagged}),
        ({"ResourceTags": matching("a", value="w")}, set()),
        ({"ExcludeResourceTags": matching("a")}, {excluding}),
        ({"LockState": "locked"}, {locked}),
        ({"LockState": "pending_unlock"}, {pending}),
        ({"LockState": "unlocked"}, {unlocked}),
    ]:
        assert listed(rbin, **filters) == expected, filters


def test_a_rule_is_unknown_in_other_regions(token_agent, rbin):
    rule, away = create(rbin), token_agent.client("rbin", region="eu-west-1")
    assert listed(away) == set()
    for operation, members in calls_on(rule["Identifier"], rule["RuleArn"]).items():
        assert refusal(getattr(away, operation), **members) == NOT_FOUND, operation


def test_a_lock_holds_through_its_unlock_delay_and_a_crash(fresh):
    rbin = fresh.client("rbin")
    named = {"Identifier": create(rbin)["Identifier"]}

    def assert_held(state):
        rule = rbin.get_rule(**named)
        assert (rule["LockState"], "LockEndTime" in rule) == (state, state == "pending_unlock")
        assert refusal(rbin.update_rule, **named, **period(1)) == CONFLICT
        assert refusal(rbin.delete_rule, **named) == CONFLICT

    assert refusal(rbin.unlock_rule, **named) == CONFLICT
    assert lock(10).items() <= body(rbin.lock_rule(**named, **lock(10))).items()
    assert refusal(rbin.lock_rule, **named, **lock(7)) == CONFLICT
    fresh.advance_clock(100 * DAY)
    assert_held("locked")
    end = body(rbin.unlock_rule(**named))["LockEndTime"]
    assert end.timestamp() == pytest.approx(time.time() + 110 * DAY, abs=600)
    assert refusal(rbin.unlock_rule, **named) == CONFLICT
    assert refusal(rbin.lock_rule, **named, **lock(7)) == CONFLICT
    fresh.advance_clock(10 * DAY - 3600)
    fresh.crash_and_restart()
    rbin = fresh.client("rbin")
    assert_held("pending_unlock")
    fresh.advance_clock(3601)
    rule = rbin.update_rule(**named, **period(1))
    assert (rule["LockState"], "LockEndTime" in rule) == ("unlocked", False)
    rbin.delete_rule(**named)


def test_locking_again_cancels_a_pending_unlock(fresh):
    rbin = fresh.client("rbin")
    named = {"Identifier": create(rbin, **lock())["Identifier"]}
    rbin.unlock_rule(**named)
    rbin.lock_rule(**named, **lock())
    fresh.advance_clock(8 * DAY)
    assert rbin.get_rule(**named)["LockState"] == "locked"
    assert refusal(rbin.delete_rule, **named) == CONFLICT


def test_each_operation_needs_its_own_action_on_its_own_rule(token_agent, rbin):
    rule, spare = create(rbin), create(rbin)
    for operation, members in calls_on(rule["Identifier"], rule["RuleArn"]).items():
        action = f"rbin:{rbin.meta.method_to_api_mapping[operation]}"
        client = user(token_agent, allow(action, spare["RuleArn"]))
        with refused("AccessDeniedException", action):
            getattr(client, operation)(**members)
        if operation == "delete_rule":
            client.delete_rule(Identifier=spare["Identifier"])
        else:
            getattr(user(token_agent, allow(action, rule["RuleArn"])), operation)(**members)


def test_creating_with_a_lock_or_tags_needs_those_actions_too(token_agent):
    client = user(token_agent, allow("rbin:CreateRule"))
    create(client)
    for action, members in [("LockRule", lock()), ("TagResource", {"Tags": tags("a")})]:
        with refused("AccessDeniedException", f"rbin:{action}"):
            create(client, **members)


@pytest.mark.parametrize(
    ("key", "value", "is_on_request"),
    [
        ("rbin:Request/ResourceType", "KEY", True),
        ("aws:RequestTag/team", "v", True),
        ("rbin:Attribute/ResourceType", "KEY", False),
        ("aws:ResourceTag/team", "v", False),
    ],
)
def test_a_policy_can_test_a_rules_type_and_tags(token_agent, rbin, key, value, is_on_request):
    client = user(token_agent, allow("rbin:*", Condition={"StringEquals": {key: value}}))

    def attempt(**members):
        rule = create(client if is_on_request else rbin, **members)
        return is_on_request or client.get_rule(Identifier=rule["Identifier"])

    assert attempt(ResourceType="KEY", Tags=tags("team"))
    with refused("AccessDeniedException"):
        attempt()
