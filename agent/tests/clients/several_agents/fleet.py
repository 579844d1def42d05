"""Agents on one database and one token."""

import json
import random

from harness.devices import Token
from harness.processes import wait_for
from harness.raw import Raw


class Fleet:
    def __init__(self, root, database, stack):
        self.root, self.database, self.stack = root, database, stack
        self.token = Token(root / "token")
        self.agents = []

    def add(self, count=1, tables="", **options):
        """Returns the new agents, which all take the first one's administrator."""
        for _ in range(count):
            agent = self.newcomer(tables, **options)
            self.agents.append(self.stack.enter_context(agent))
            agent.credentials = self.agents[0].credentials or agent.with_administrator().credentials
        return self.agents[-count:]

    def newcomer(self, tables="", **options):
        root = self.root / f"agent-{len(self.agents)}"
        return self.token.agent(root, tables, database=self.database, **options)

    def running(self):
        return [agent for agent in self.agents if agent.process.poll() is None]

    def any(self):
        """What a load balancer does."""
        return Raw(random.choice(self.running()))

    def leader(self):
        def leaders():
            return [a for a in self.running() if a.cli_json("status")["RunsScheduledJobs"]]

        [leader] = wait_for(leaders, "a leader")
        return leader

    def actions(self, name):
        """How often each agent's own log has this action succeeding."""
        logs = (agent.audit_records() for agent in self.agents)
        return [sum((r["action"], r["outcome"]) == (name, "success") for r in log) for log in logs]


def policy(effect):
    statement = {"Effect": effect, "Action": "*", "Resource": "*"}
    return json.dumps({"Version": "2012-10-17", "Statement": statement})
