"""The operations that manage anchors, profiles, CRLs and subjects, through boto3."""

import secrets
import uuid

import pytest
from botocore import xform_name

from harness.agent import DAY, DevAgent
from harness.anywhere import Access, allow, create_role, policy
from harness.errors import refused
from harness.pki import Ca, ca_usage, fetch
from harness.processes import run, wait_for
from roles_anywhere.x509_client import create_session, root

ROOT = root()
ROLE = "arn:aws:iam::111122223333:role/web"
INVALID, MISSING = "ValidationException", "ResourceNotFoundException"
DENIED = "AccessDeniedException"
CA_EXPIRY, LEAF_EXPIRY = "CA_CERTIFICATE_EXPIRY", "END_ENTITY_CERTIFICATE_EXPIRY"


def bundle(pem):
    return {"sourceType": "CERTIFICATE_BUNDLE", "sourceData": {"x509CertificateData": pem}}


def own_ca(arn):
    return {"sourceType": "AWS_ACM_PCA", "sourceData": {"acmPcaArn": arn}}


def tag_list(**tags):
    return [{"key": key, "value": value} for key, value in tags.items()]


def answer(call, status=200, **members):
    reply = call(**members)
    assert reply.pop("ResponseMetadata")["HTTPStatusCode"] == status
    return reply


class Kind:
    """The operations that anchors, profiles and CRLs share."""

    def __init__(self, api, member):
        self.api, self.member, self.noun = api, member, xform_name(member)

    def __call__(self, verb, which, **members):
        """`which` is a resource, or one of its names."""
        members[f"{self.member}Id"] = which if isinstance(which, str) else self.id(which)
        return answer(getattr(self.api, f"{verb}_{self.noun}"), **members)[self.member]

    def create(self, **members):
        if self.member == "crl":
            anchor = Kind(self.api, "trustAnchor").create()["trustAnchorArn"]
            call, needed = self.api.import_crl, {"crlData": ROOT.crl(), "trustAnchorArn": anchor}
        elif self.member == "profile":
            call, needed = self.api.create_profile, {"roleArns": [ROLE]}
        else:
            call, needed = self.api.create_trust_anchor, {"source": bundle(ROOT.pem)}
        return answer(call, 201, **{"name": "first", **needed, **members})[self.member]

    def list(self, **members):
        return answer(getattr(self.api, f"list_{self.noun}s"), **members)

    def all(self):
        pages = self.api.get_paginator(f"list_{self.noun}s").paginate()
        return pages.build_full_result()[f"{self.member}s"]

    def id(self, resource):
        return resource[f"{self.member}Id"]

    def arn(self, resource):
        return resource[f"{self.member}Arn"]


@pytest.fixture(scope="module")
def api(token_agent):
    return token_agent.client("rolesanywhere")


@pytest.fixture(params=["trustAnchor", "profile", "crl"])
def kind(request, api):
    return Kind(api, request.param)


def user(agent, *statements):
    key = agent.create_user(f"user-{secrets.token_hex(4)}", *statements)
    return agent.client("rolesanywhere", key)


def test_a_resource_is_made_switched_renamed_and_deleted(kind):
    made = kind.create(enabled=False)
    assert kind.arn(made).startswith("arn:aws:rolesanywhere:us-east-1:")
    assert kind.arn(made).endswith(f":{kind.noun.replace('_', '-')}/{uuid.UUID(kind.id(made))}")
    assert kind("get", made) == made
    assert made in kind.all()
    for verb, enabled in [("enable", True), ("enable", True), ("disable", False)]:
        assert kind(verb, made)["enabled"] is kind("get", made)["enabled"] is enabled
    renamed = kind("update", made, name="second")
    assert renamed == made | {"name": "second", "updatedAt": renamed["updatedAt"]}
    assert kind("delete", made) == renamed
    assert renamed not in kind.all()
    for verb in ("get", "update", "enable", "disable", "delete"):
        with refused(MISSING, status=404):
            kind(verb, made)


def test_pages_hold_each_resource_once_even_if_one_is_deleted_between(kind):
    for _ in range(5):
        kind.create()
    everything, first = kind.all(), kind.list(pageSize=2)
    assert first[f"{kind.member}s"] == everything[:2]
    kind("delete", everything[1])
    second = kind.list(pageSize=2, nextToken=first["nextToken"])
    assert second[f"{kind.member}s"] == everything[2:4]
    for members in ({"nextToken": "nonsense"}, {"pageSize": 0}):
        with refused(INVALID, status=400):
            kind.list(**members)
    with refused(INVALID):
        kind.api.list_subjects(nextToken=first["nextToken"])


def test_an_alias_names_one_resource_until_it_is_changed(kind):
    made = kind.create(aliasName="team/web")
    assert kind("get", made["aliasArn"]) == kind("get", kind.arn(made)) == made
    with refused(INVALID, "already has the alias"):
        kind.create(aliasName="team/web")
    assert kind("update", made, aliasName="team/db")["previousAliasName"] == "team/web"
    with refused(MISSING):
        kind("get", made["aliasArn"])
    assert "aliasArn" not in kind("update", made, aliasName="")


def test_tags_are_added_replaced_and_removed(api, kind):
    named = {"resourceArn": kind.arn(kind.create(tags=tag_list(a="1", b="2")))}
    assert answer(api.tag_resource, 201, **named, tags=tag_list(b="3", c="")) == {}
    assert answer(api.untag_resource, **named, tagKeys=["a", "absent"]) == {}
    with refused("TooManyTagsException", status=400):
        api.tag_resource(**named, tags=tag_list(**{f"k{n}": "" for n in range(49)}))
    assert answer(api.list_tags_for_resource, **named) == {"tags": tag_list(b="3", c="")}
    kind("delete", named["resourceArn"])
    with refused(MISSING, status=404):
        api.list_tags_for_resource(**named)


def test_regions_do_not_see_each_others_resources(token_agent, kind):
    far = Kind(token_agent.client("rolesanywhere", region="eu-west-1"), kind.member)
    here, there = kind.create(aliasName="same"), far.create(aliasName="same")
    assert ":eu-west-1:" in far.arn(there)
    assert here not in far.all()
    for name in (kind.id(here), kind.arn(here), here["aliasArn"]):
        with refused(MISSING):
            far("get", name)


def test_malformed_common_members_are_refused(kind):
    for member, values in {
        "name": [None, "", "a" * 256, "a/b"],
        "aliasName": ["aws/mine", "1st", "a//b"],
        "tags": [tag_list(**{"": "v"}), tag_list(k="v" * 257)],
    }.items():
        for value in values:
            with refused(INVALID, status=400):
                kind.create(**{member: value})
    with refused(INVALID, "is named by its id"):
        kind("get", "nonsense")


def test_an_unfit_source_is_refused_and_changes_nothing(token_agent, api):
    anchors = Kind(api, "trustAnchor")
    made = anchors.create()
    for source, text in [
        (bundle("nonsense"), "source"),
        (bundle(ROOT.leaf().pem), "Incorrect basic constraints for CA certificate"),
        (bundle(root(days=(-2, -1)).pem), "expired"),
        (bundle(root("CN=Root", ca_usage(False)).pem), "keyCertSign"),
        (bundle(ROOT.pem + ROOT.key_pem.decode()), "private key"),
        (bundle(ROOT.pem + root().pem + root().pem), "at most 2"),
        (bundle(ROOT.pem) | {"sourceType": "AWS_ACM_PCA"}, "it must be"),
        (own_ca(Ca(token_agent).arn), "names no CA"),
    ]:
        with refused(INVALID, text, 400):
            anchors.create(source=source)
        with refused(INVALID, text, 400):
            anchors("update", made, source=source, name="second")
    with refused(INVALID, "does not fetch CRLs"):
        anchors.create(crlDpRevocationEnabled=True)
    assert anchors("get", made) == made


def test_an_anchor_follows_its_new_source(token_agent, api):
    access, new = (
        Access(token_agent, ROOT.pem, create_role(token_agent, allow("*"))),
        root("CN=New"),
    )
    anchors, source = Kind(api, "trustAnchor"), own_ca(Ca(token_agent).activate().arn)
    assert anchors("update", access.anchor, source=source)["source"] == source
    anchors("update", access.anchor, source=bundle(new.pem))
    assert [create_session(access, ca.leaf()).status for ca in (ROOT, new)] == [403, 201]


def test_a_profile_has_defaults_and_keeps_what_an_update_leaves_out(api):
    profiles = Kind(api, "profile")
    made = profiles.create()
    expected = {"enabled": False, "durationSeconds": 3600, "acceptRoleSessionName": False}
    for member, value in {
        "durationSeconds": 900,
        "sessionPolicy": policy(allow("*")),
        "managedPolicyArns": [ROLE.replace("role/", "policy/")],
        "acceptRoleSessionName": True,
        "roleArns": [ROLE + "2"],
    }.items():
        assert profiles("get", made).items() >= expected.items()
        expected[member] = value
        assert profiles("update", made, **{member: value}).items() >= expected.items()


def test_malformed_profile_members_are_refused(api):
    profiles = Kind(api, "profile")
    made = profiles.create()
    for member, values in {
        "durationSeconds": [899, 43201],
        "roleArns": [["web"], [ROLE] * 251],
        "managedPolicyArns": [[ROLE]],
        "sessionPolicy": ["{", policy({"Effect": "Perhaps"})],
    }.items():
        for value in values:
            with refused(INVALID, status=400):
                profiles.create(**{member: value})
            with refused(INVALID, status=400):
                profiles("update", made, **{member: value})


def test_an_anchor_has_two_crls_at_most_and_they_go_with_it(api):
    crls, data = Kind(api, "crl"), ROOT.crl(ROOT.leaf())
    made = crls.create(crlData=data)
    anchor = made["trustAnchorArn"]
    assert made["crlData"] == data
    for bad in (b"nonsense", ROOT.pem.encode(), root().crl()):
        with refused(INVALID, "crlData"):
            crls("update", made, crlData=bad)
    crls.create(trustAnchorArn=anchor)
    with refused(INVALID, "at most 2 CRLs"):
        crls.create(trustAnchorArn=anchor)
    Kind(api, "trustAnchor")("delete", anchor)
    with refused(MISSING):
        crls("get", made)
    with refused(INVALID, "no such trust anchor"):
        crls.create(trustAnchorArn=anchor)


def test_mappings_are_replaced_and_removed_by_field(api):
    def rules(profile):
        return {
            mapping["certificateField"]: [rule["specifier"] for rule in mapping["mappingRules"]]
            for mapping in profile["attributeMappings"]
        }

    def put(*specifiers):
        wanted = [{"specifier": specifier} for specifier in specifiers]
        return rules(answer(api.put_attribute_mapping, **field, mappingRules=wanted)["profile"])

    def delete(**members):
        return rules(answer(api.delete_attribute_mapping, **field, **members)["profile"])

    made, others = Kind(api, "profile").create(), {"x509Subject": ["*"], "x509Issuer": ["*"]}
    field = {"profileId": made["profileId"], "certificateField": "x509SAN"}
    assert rules(made) == others | {"x509SAN": ["DNS", "URI", "Name/*"]}
    assert delete(specifiers=["DNS", "Name/*"]) == others | {"x509SAN": ["URI"]}
    assert put("DNS", "Name") == others | {"x509SAN": ["DNS", "Name/*"]}
    assert delete(specifiers=["DNS"]) == others | {"x509SAN": ["Name/*"]}
    assert delete() == others
    for specifier in ("*", "IP", "Name/unknown"):
        with refused(INVALID, "specifier"):
            put(specifier)


def test_every_operation_needs_its_own_permission(token_agent, api):
    anchor, profile, crl = (Kind(api, name).create() for name in ("trustAnchor", "profile", "crl"))
    known = crl | anchor | profile
    known |= {"subjectId": str(uuid.uuid4()), "resourceArn": profile["profileArn"]}
    known |= {"certificateField": "x509SAN", "mappingRules": [], "tagKeys": ["a"]}
    known |= {"tags": tag_list(a="1"), "notificationSettings": [], "notificationSettingKeys": []}
    nobody, model = user(token_agent), api.meta.service_model
    assert len(model.operation_names) == 30
    for operation in model.operation_names:
        required = model.operation_model(operation).input_shape.required_members
        with refused(DENIED, f"rolesanywhere:{operation}", 403):
            getattr(nobody, xform_name(operation))(**{name: known[name] for name in required})


def test_a_policy_picks_resources_by_arn_or_by_tag(token_agent, kind):
    named, tagged = kind.create(aliasName="picked"), kind.create(tags=tag_list(team="web"))
    by_tag = allow("rolesanywhere:Get*")
    by_tag["Condition"] = {"StringEquals": {"aws:ResourceTag/team": "web"}}
    limited = Kind(
        user(token_agent, allow("rolesanywhere:*", kind.arn(named)), by_tag), kind.member
    )
    assert (limited("get", named["aliasArn"]), limited("get", tagged)) == (named, tagged)
    for verb, which in [("delete", tagged), ("get", kind.create()), ("get", str(uuid.uuid4()))]:
        with refused(DENIED):
            limited(verb, which)


def test_a_profile_needs_the_rights_to_pass_its_roles_and_to_tag(token_agent):
    statements = allow("rolesanywhere:*Profile"), allow("iam:PassRole", ROLE)
    profiles, both = Kind(user(token_agent, *statements), "profile"), [ROLE, ROLE + "2"]
    made = profiles.create()
    with refused(DENIED, "iam:PassRole"):
        profiles.create(roleArns=both)
    with refused(DENIED, "iam:PassRole"):
        profiles("update", made, roleArns=both)
    with refused(DENIED, "rolesanywhere:TagResource"):
        profiles.create(tags=tag_list(a="1"))


def test_a_subject_keeps_its_last_five_successes_and_last_five_failures(token_agent, api):
    access = Access(token_agent, ROOT.pem, create_role(token_agent, allow("*")))
    good, bad = ([ca.leaf("CN=busy") for _ in range(7)] for ca in (ROOT, root()))
    replies = [
        create_session(access, one, instanceProperties={"n": one.serial}) for one in good + bad
    ]
    [arn] = {reply.body["subjectArn"] for reply in replies[:7]}
    subject = answer(api.get_subject, subjectId=arn.rpartition("/")[2])["subject"]
    assert (subject["subjectArn"], subject["x509Subject"]) == (arn, "CN=busy")
    expected = [(one.serial, one in bad) for one in reversed(good[2:] + bad[2:])]
    assert [(one["serialNumber"], one["failed"]) for one in subject["credentials"]] == expected
    assert [(p["properties"]["n"], p["failed"]) for p in subject["instanceProperties"]] == expected
    assert subject["credentials"][0]["x509CertificateData"] == bad[-1].pem
    with refused(MISSING, status=404):
        api.get_subject(subjectId=str(uuid.uuid4()))


def test_strangers_push_out_only_other_strangers(token_agent, api):
    access, stranger = Access(token_agent, ROOT.pem, create_role(token_agent, allow("*"))), root()
    create_session(access, ROOT.leaf("CN=known"))
    # So many refusals would take over an hour to be recorded.
    token_agent.stored.change_many(
        "INSERT INTO subjects (id, region, name, is_trusted, attempts, created_at, last_seen_at)"
        " VALUES (?, 'us-east-1', ?, 0, ?, 0, ?)",
        [
            (str(uuid.uuid4()), f"CN=stranger{n}", '{"credentials":[],"instanceProperties":[]}', n)
            for n in range(500)
        ],
    )
    for number in range(500, 510):
        create_session(access, stranger.leaf(f"CN=stranger{number}"))
    create_session(access, ROOT.leaf("CN=unproven"), skew=-10)
    names = [subject["x509Subject"] for subject in Kind(api, "subject").all()]
    assert sum(name.startswith("CN=stranger") for name in names) == 500
    assert {"CN=known", "CN=stranger509"} <= set(names)
    assert not {"CN=stranger0", "CN=unproven"} & set(names)


def test_notification_settings_are_put_and_reset(api):
    def settings(anchor):
        shown = anchor["notificationSettings"]
        return {one["event"]: (one["threshold"], one["configuredBy"]) for one in shown}

    made, setting = Kind(api, "trustAnchor").create(), {"event": CA_EXPIRY, "enabled": True}
    named, account = {"trustAnchorId": made["trustAnchorId"]}, made["trustAnchorArn"].split(":")[4]
    defaults = dict.fromkeys([CA_EXPIRY, LEAF_EXPIRY], (45, "rolesanywhere.amazonaws.com"))
    assert settings(made) == defaults
    put, reset = api.put_notification_settings, api.reset_notification_settings
    reply = answer(put, **named, notificationSettings=[setting | {"threshold": 9}])
    assert settings(reply["trustAnchor"]) == defaults | {CA_EXPIRY: (9, account)}
    for bad in ({}, {"threshold": 0}, {"threshold": 361}, {"threshold": 9, "event": "OTHER"}):
        with refused(INVALID):
            put(**named, notificationSettings=[setting | bad])
    reply = answer(reset, **named, notificationSettingKeys=[{"event": CA_EXPIRY}])
    assert settings(reply["trustAnchor"]) == defaults


def test_expiring_certificates_reach_the_log_and_the_metrics(scratch):
    def counts():
        text = run("curl", "-fsS", "--unix-socket", agent.socket, "http://localhost/metrics").stdout
        samples = dict(line.rsplit(" ", 1) for line in text.splitlines())
        series = 'keyward_expiring_certificates{{trust_anchor="{}",event="{}"}}'
        return [samples.get(series.format(anchor, event)) for event in (CA_EXPIRY, LEAF_EXPIRY)]

    with DevAgent(scratch) as agent:
        ca = root("CN=Ageing", days=(-1, 100))
        access = Access(agent, ca.pem, create_role(agent, allow("*")))
        anchor, leaf = access.anchor.rpartition("/")[2], ca.leaf(days=(-1, 80))
        assert create_session(access, leaf).status == 201
        assert counts() == ["0", "0"]
        agent.advance_clock(60 * DAY)
        assert counts() == ["1", "1"]
        for holder in (ca, leaf):
            name, end = holder.certificate.subject, holder.certificate.not_valid_after_utc
            line = f"the certificate of {name.rfc4514_string()} expires at {end:%FT%TZ}"
            wait_for(lambda line=line: line in agent.log(), line)
        quieter = [
            {"event": CA_EXPIRY, "enabled": True, "threshold": 30},
            {"event": LEAF_EXPIRY, "enabled": False},
        ]
        access.client.put_notification_settings(trustAnchorId=anchor, notificationSettings=quieter)
        assert counts() == ["0", None]


def test_metrics_need_a_caller_who_may_read_them(token_agent):
    assert fetch(token_agent, "/metrics")[0] == 403
    for name, action, status in [("scraper", "keyward:GetMetrics", "200"), ("app", "sts:*", "403")]:
        token_agent.create_user(name, allow(action))
        header = f"Authorization: Bearer {token_agent.cli_json('user', 'token', name)['Token']}"
        reply = run("curl", "-sS", "-H", header, "-w", "%{http_code}", f"{token_agent.url}/metrics")
        assert reply.stdout.endswith(status)
