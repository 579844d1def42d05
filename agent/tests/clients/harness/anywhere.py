"""Roles, profiles and trust anchors, and the credential helper."""

import json
import os
import secrets

from harness.agent import BINARY
from harness.processes import run

HELPER = BINARY.with_name("keyward-credential-helper")
TRUST_ACTIONS = ["sts:AssumeRole", "sts:TagSession", "sts:SetSourceIdentity"]


def policy(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


def allow(action, resource="*"):
    return {"Effect": "Allow", "Action": action, "Resource": resource}


def trust(**more):
    principal = {"Service": "rolesanywhere.amazonaws.com"}
    return {"Effect": "Allow", "Principal": principal, "Action": TRUST_ACTIONS, **more}


def create_role(agent, *statements, trusting=None, options=()):
    """Returns the ARN of a role with a new name."""
    name = f"role-{secrets.token_hex(4)}"
    trust_file = agent.root / f"{name}.json"
    trust_file.write_text(policy(*(trusting or [trust()])))
    arguments = ("role", "create", name, "--trust-policy", trust_file, "--policy", "-", *options)
    return agent.cli_json(*arguments, input=policy(*statements))["Arn"]


class Access:
    """An enabled anchor, from a CA's ARN or from PEM, and an enabled profile for one role."""

    def __init__(self, agent, ca, role, **profile):
        self.agent, self.role, self.client = agent, role, agent.client("rolesanywhere")
        if ca.startswith("arn:"):
            source = {"sourceType": "AWS_ACM_PCA", "sourceData": {"acmPcaArn": ca}}
        else:
            source = {"sourceType": "CERTIFICATE_BUNDLE", "sourceData": {"x509CertificateData": ca}}
        anchor = self.client.create_trust_anchor(name="anchor", source=source, enabled=True)
        made = self.client.create_profile(name="profile", roleArns=[role], enabled=True, **profile)
        self.anchor = anchor["trustAnchor"]["trustAnchorArn"]
        self.profile = made["profile"]["profileArn"]

    def flags(self):
        arns = {"trust-anchor": self.anchor, "profile": self.profile, "role": self.role}
        return [word for name, arn in arns.items() for word in (f"--{name}-arn", arn)]


def helper(home, *arguments, env=None, **options):
    """Runs the helper without a terminal, and with `home` for whatever it keeps."""
    environment = {**os.environ, "HOME": str(home), "XDG_STATE_HOME": "", **(env or {})}
    return run(HELPER, *arguments, env=environment, start_new_session=True, **options)
