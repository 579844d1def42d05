"""Every operation in botocore's models is either served or documented as not served."""

import pytest
from botocore import xform_name
from botocore.exceptions import ClientError

from harness.agent import REPOSITORY

SECTIONS = {
    "acm-pca": "Private CA",
    "secretsmanager": "Secrets Manager",
    "rolesanywhere": "Roles Anywhere",
    "rbin": "Recycle Bin",
}


def is_served(client, operation):
    """Sends only what the path needs: any complaint about the rest shows that it is served."""
    shape = client.meta.service_model.operation_model(operation).input_shape
    in_path = [
        name
        for name, member in shape.members.items()
        if member.serialization.get("location") == "uri"
    ]
    try:
        reply = getattr(client, xform_name(operation))(**dict.fromkeys(in_path, "absent"))
    except ClientError as error:
        reply = error.response
    assert reply["ResponseMetadata"]["HTTPStatusCode"] < 500, operation
    code = reply.get("Error", {}).get("Code", "")
    return not code.isdigit() and code not in ("InvalidAction", "UnknownOperationException")


@pytest.mark.parametrize("service", SECTIONS)
def test_every_operation_is_served_or_documented(token_agent, service):
    page = (REPOSITORY / "docs/compatibility.md").read_text()
    section = page.split(f"\n## {SECTIONS[service]}\n")[1].split("\n## ")[0]
    client = token_agent.client(service)
    operations = client.meta.service_model.operation_names
    unserved = [name for name in operations if not is_served(client, name)]
    assert [name for name in unserved if f"`{name}`" not in section] == []


@pytest.mark.parametrize("service", SECTIONS)
def test_an_operation_that_is_not_served_would_be_noticed(token_agent, service):
    def rename(params, **_):
        if "X-Amz-Target" in params["headers"]:
            params["headers"]["X-Amz-Target"] += "Unknown"
        else:
            params["url"] = f"{token_agent.url}/unknown"

    client = token_agent.client(service)
    client.meta.events.register("before-call", rename)
    assert not is_served(client, client.meta.service_model.operation_names[0])
