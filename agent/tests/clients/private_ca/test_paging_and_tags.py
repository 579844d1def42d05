"""Listing CAs, and their tags."""

import pytest

from harness.errors import refused
from harness.pki import Ca


def numbered(count):
    return [{"Key": f"key-{index:02}", "Value": str(index)} for index in range(count)]


def tags(ca):
    return {tag["Key"]: tag.get("Value") for tag in ca.call("list_tags")["Tags"]}


@pytest.mark.parametrize(("region", "size"), [("eu-west-1", 2), ("eu-west-2", 3)])
def test_pages_hold_each_of_a_regions_cas_once(token_agent, region, size):
    cas = [Ca(token_agent, region=region) for _ in range(6)]
    cas[0].delete()
    paginator = cas[0].client.get_paginator("list_certificate_authorities")
    replies = paginator.paginate(PaginationConfig={"PageSize": size})
    pages = [reply["CertificateAuthorities"] for reply in replies]
    assert [len(page) for page in pages] == [size] * (6 // size)
    listed = {ca["Arn"]: ca for page in pages for ca in page}
    assert listed == {ca.arn: ca.describe() for ca in cas}


def test_a_ca_is_invisible_from_other_regions_and_owners(token_agent):
    ca, elsewhere = Ca(token_agent), token_agent.client("acm-pca", region="sa-east-1")
    assert elsewhere.list_certificate_authorities()["CertificateAuthorities"] == []
    shared = ca.client.list_certificate_authorities(ResourceOwner="OTHER_ACCOUNTS")
    assert shared["CertificateAuthorities"] == []
    with refused("ResourceNotFoundException"):
        ca.call("describe_certificate_authority", client=elsewhere)


def test_a_page_token_serves_only_its_own_listing(token_agent):
    ca = Ca(token_agent, Tags=numbered(2))
    token = ca.call("list_tags", MaxResults=1)["NextToken"]
    with refused("InvalidNextTokenException"):
        ca.client.list_certificate_authorities(NextToken=token)


def test_removing_a_listed_tag_does_not_make_the_next_page_skip_one(token_agent):
    ca = Ca(token_agent, Tags=numbered(4))
    first = ca.call("list_tags", MaxResults=2)
    assert first["Tags"] == numbered(2)
    ca.call("untag_certificate_authority", Tags=numbered(1))
    assert ca.call("list_tags", NextToken=first["NextToken"]) == {"Tags": numbered(4)[2:]}


def test_tags_are_added_replaced_and_removed(token_agent):
    ca = Ca(token_agent, Tags=[{"Key": "a", "Value": "1"}, {"Key": "b", "Value": "2"}])
    ca.call("tag_certificate_authority", Tags=[{"Key": "a", "Value": "é"}])
    ca.call("tag_certificate_authority", Tags=[{"Key": "A", "Value": "3"}])
    ca.call("untag_certificate_authority", Tags=[{"Key": "b", "Value": "other"}, {"Key": "absent"}])
    assert tags(ca) == {"a": "é", "b": "2", "A": "3"}
    ca.call("untag_certificate_authority", Tags=[{"Key": "b", "Value": "2"}, {"Key": "a"}])
    assert tags(ca) == {"A": "3"}


def test_a_change_that_would_pass_fifty_tags_changes_nothing(token_agent):
    ca = Ca(token_agent, Tags=numbered(50))
    changed = {"Key": "key-00", "Value": "changed"}
    with refused("TooManyTagsException"):
        ca.call("tag_certificate_authority", Tags=[changed, {"Key": "one-more"}])
    assert ca.call("list_tags")["Tags"] == numbered(50)
    ca.call("tag_certificate_authority", Tags=[changed])
    assert tags(ca)["key-00"] == "changed"
