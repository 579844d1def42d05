"""Seeded calls to a KV mount: mostly sensible, often sloppy, sometimes wrong.

It leaves out the two patches that docs/compatibility.md lists as handled differently on purpose.
"""

import json
import random
from urllib.parse import quote

KEYS = ["a", "b", "a/b", "a/b/c", "a.b", "A", "dir/x", "dir/y", "dir-2/x", "data/config"]
KEYS += ["größe/日本語", "with space", "50%", "q?x#y", "plus+sign", "😀"]
FOLDERS = ["", "a", "a/", "a/b/", "dir", "dir/", "gr%C3%B6%C3%9Fe", "absent/"]
NAMES = ["k", "user", "nested", "ключ", "", "a b", "data"]
NUMBERS = ["0", "-1", "1.50", "12345678901234567890123", "0.1234567890123456789012", "1e21"]
LEAVES = [*NUMBERS, "null", "true", "false", '""', '"text"', '"<&>\\u2028\\n"', '"\\ud83d\\ude00"']
WRONG = ["abc", "", 1.5, [], [1], {}, {"a": 1}, True, None, "1,2", " 1", "0x2"]
# Long enough that nothing expires during a run.
DURATIONS = ["0s", 0, "1h", "90m", "3h25m19s", 7200, "7200", "1.5h", "2d", "", "36000000ms"]


class RandomCalls:
    def __init__(self, seed, mount):
        self.random, self.mount = random.Random(seed), mount
        self.keys = self.random.sample(KEYS, 7)

    def __next__(self):
        """A method, a path and a body, which is JSON text or nothing."""
        weights = {
            self.write: 24,
            self.read: 16,
            self.patch: 10,
            self.subkeys: 5,
            self.delete_latest: 3,
            self.change_versions: 10,
            self.listing: 6,
            self.read_metadata: 10,
            self.write_metadata: 7,
            self.delete_metadata: 1,
            self.config: 4,
            self.stray: 4,
        }
        (make,) = self.random.choices(list(weights), list(weights.values()))
        method, path, body = make()
        return method, f"{self.mount}/{path}", json.dumps(body) if isinstance(body, dict) else body

    def pick(self, *choices):
        return self.random.choice(choices)

    def chance(self, probability):
        return self.random.random() < probability

    def key(self):
        return quote(self.pick(*self.keys), safe=self.pick("/", "/", "/+", ""))

    def number(self, highest=8):
        number = self.random.randint(0, highest)
        return self.pick(number, number, str(number))

    def members(self, **sensible):
        """Some of these. At most one is wrong, since OpenBao checks them in no fixed order."""
        members = {name: value for name, value in sensible.items() if self.chance(0.4)}
        if self.chance(0.12):
            members[self.pick(*sensible)] = self.pick(*WRONG)
        return members | ({"unheard_of": 1} if self.chance(0.04) else {})

    def document(self, null_in_lists, depth=0, leaves=LEAVES):
        def value():
            if depth < 3 and self.chance(0.35):
                return self.document(null_in_lists, depth + 1, leaves)
            if self.chance(0.1):
                inner = [leaf for leaf in leaves if null_in_lists or leaf != "null"]
                return f"[{self.pick(*inner)}, {self.document(null_in_lists, 3, inner)}]"
            return self.pick(*leaves)

        names = self.random.sample(NAMES, self.random.randint(0, 3))
        return "{" + ", ".join(f"{json.dumps(name)}: {value()}" for name in names) + "}"

    def data_body(self, null_in_lists=True):
        members = [f'"data": {self.document(null_in_lists)}'] if self.chance(0.95) else []
        if self.chance(0.4):
            members.append(f'"options": {json.dumps(self.members(cas=self.number()))}')
        elif not members:
            members.append(f'"data": {self.pick("1", "true", "[]", json.dumps("text"))}')
        return "{" + ", ".join(members) + "}"

    def version_query(self):
        return self.pick("", "", f"version={self.number(12)}", "version=-1", "version=x", "other=1")

    def write(self):
        return self.pick("POST", "PUT"), f"data/{self.key()}", self.data_body()

    def patch(self):
        return "PATCH", f"data/{self.key()}", self.data_body(null_in_lists=False)

    def read(self):
        return "GET", f"data/{self.key()}?{self.version_query()}", None

    def subkeys(self):
        query = self.pick(self.version_query(), f"depth={self.random.randint(-1, 3)}")
        return "GET", f"subkeys/{self.key()}?{query}", None

    def delete_latest(self):
        return "DELETE", f"data/{self.key()}", None

    def change_versions(self):
        numbers = [self.number(12) for _ in range(self.random.randint(0, 3))]
        body = {"versions": numbers if self.chance(0.85) else self.pick(2, *WRONG)}
        endpoint = self.pick("delete", "undelete", "undelete", "destroy")
        return self.pick("POST", "PUT"), f"{endpoint}/{self.key()}", body

    def listing(self):
        method, query = self.pick(("LIST", ""), ("GET", "list=true&"), ("GET", "list=1&"))
        paging = self.pick("", "", "limit=1", "after=a", "after=a/&limit=2", "limit=0")
        return method, f"metadata/{self.pick(*FOLDERS)}?{query}{paging}", None

    def read_metadata(self):
        return "GET", f"metadata/{self.key()}", None

    def settings(self, **more):
        return self.members(
            max_versions=self.number(5),
            cas_required=self.pick(True, False, False, False, "false", 0),
            metadata_cas_required=self.pick(True, *[False] * 9),
            delete_version_after=self.pick(*DURATIONS),
            **more,
        )

    def write_metadata(self):
        custom = {self.pick("owner", "é"): self.pick("x", "y", "ü", None, "", "v" * 513)}
        body = self.settings(custom_metadata=custom, metadata_cas=self.number(3))
        method = self.pick("POST", "PUT", "PATCH", "PATCH")
        if method == "PATCH" and body.get("delete_version_after") in ("0s", 0, ""):
            del body["delete_version_after"]
        return method, f"metadata/{self.key()}", body

    def delete_metadata(self):
        return "DELETE", f"metadata/{self.key()}", None

    def config(self):
        return self.pick(("GET", "config", None), ("POST", "config", self.settings()))

    def stray(self):
        endpoint = self.pick("data", "metadata", "subkeys", "delete", "destroy", "config", "other")
        method = self.pick("GET", "LIST", "POST", "DELETE", "PATCH")
        return method, self.pick(f"{endpoint}/{self.key()}", endpoint), self.pick(None, "{}")
