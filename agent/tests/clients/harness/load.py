"""Writers on all five APIs, which remember what was acknowledged and check it afterwards."""

import base64
import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from cryptography import x509

from harness.pki import ECDSA, creation, days, make_csr
from harness.raw import GONE

DAY_RULE = {"RetentionPeriodValue": 1, "RetentionPeriodUnit": "DAYS"}
RETAINED = {"ResourceTagKey": "retain", "ResourceTagValue": "yes"}
MAX_NEW_CAS = 40


class NotDone(Exception):  # noqa: N818
    """The agent asked for a retry, so the call may or may not have had its effect."""


class Load:
    """`connect` returns a `Raw` client. With `may_refuse`, a 503 is no failure."""

    def __init__(self, connect, ca, seed=0, may_refuse=False):
        self.connect, self.ca, self.may_refuse = connect, ca, may_refuse
        self.random, self.numbers = random.Random(seed), itertools.count(1)
        self.csr = base64.b64encode(make_csr()).decode()
        self.checks, self.checked, self.counted = [], 0, 0
        self.serials, self.revoked, self.new_cas = [], set(), []
        self.crl_number, self.crl = 0, b""
        self.increments, self.acknowledged_increments, self.doubtful_increments = 0, {}, set()
        self.lock = threading.Lock()
        with connect() as call:
            call("Keyward.CreateKey", {"Name": "busy"})
            call("POST /v1/sys/mounts/load", {"type": "kv-v2"})
            call("POST /v1/load/metadata/counter", {"max_versions": 100_000})
            call("POST /v1/load/data/counter", {"data": {"count": 0}})
            terms = {"RetentionPeriod": DAY_RULE, "ResourceTags": [RETAINED]}
            self.rule = call("POST /rules", {"ResourceType": "SECRET", **terms})["Identifier"]
            profile = call("POST /profiles", {"name": "0", "roleArns": []})
            self.profile = profile["profile"]["profileId"]

    @contextmanager
    def running(self):
        stop = threading.Event()
        writers = (self.secret, self.kv, self.increment, self.increment, self.certificate)
        writers += (self.fetch_crl, self.anywhere_and_bin, self.keys)
        with ThreadPoolExecutor(len(writers)) as pool:
            started = [pool.submit(self._repeat, writer, stop) for writer in writers]
            try:
                yield
            finally:
                stop.set()
                for writer in started:
                    writer.result()

    def verify(self, everything=False):
        """What has been acknowledged since the last time, or ever."""
        with self.connect() as call:
            for check in self.checks[0 if everything else self.checked :]:
                check(call)
            self._check_counter(call)
            self.fetch_crl(call)
        self.checked = len(self.checks)
        assert len(set(self.serials)) == len(self.serials)

    def secret(self, call):
        name = f"secret-{next(self.numbers)}"
        members = {"Name": name, "SecretString": name, "KmsKeyId": "alias/busy"}
        first = call("secretsmanager.CreateSecret", members)["VersionId"]
        read = ("secretsmanager.GetSecretValue", {"SecretId": name, "VersionId": first})
        self._expect(read, lambda reply: reply["SecretString"] == name)
        call("secretsmanager.PutSecretValue", {"SecretId": name, "SecretString": "second"})
        read = ("secretsmanager.GetSecretValue", {"SecretId": name})
        self._expect(read, lambda reply: reply["SecretString"] == "second")

    def kv(self, call):
        path = f"/v1/load/data/key-{next(self.numbers)}"
        call(f"POST {path}", {"data": {"path": path}})
        self._expect((f"GET {path}",), lambda reply: reply["data"]["data"] == {"path": path})

    def increment(self, call):
        stored = call("GET /v1/load/data/counter")["data"]
        mark = next(self.numbers)
        write = {"data": {"count": stored["data"]["count"] + 1, "mark": mark}}
        write["options"] = {"cas": stored["metadata"]["version"]}
        with self.lock:
            self.doubtful_increments.add(mark)
        reply = call("POST /v1/load/data/counter", write, tolerated="check-and-set")
        with self.lock:
            self.doubtful_increments.remove(mark)
            if reply is not None:
                self.increments += 1
                self.acknowledged_increments[reply["data"]["version"]] = mark

    def certificate(self, call):
        named = {"CertificateAuthorityArn": self.ca.arn}
        order = {"Csr": self.csr, "SigningAlgorithm": ECDSA, "Validity": days(30)}
        arn = call("ACMPrivateCA.IssueCertificate", named | order)["CertificateArn"]
        serial = arn.rpartition("/")[2]
        self.serials.append(serial)
        read = ("ACMPrivateCA.GetCertificate", named | {"CertificateArn": arn})
        self._expect(read, lambda reply: "BEGIN CERTIFICATE" in reply["Certificate"])
        if self.random.random() < 0.3:
            reason = {"CertificateSerial": serial, "RevocationReason": "SUPERSEDED"}
            call("ACMPrivateCA.RevokeCertificate", named | reason)
            self.revoked.add(int(serial, 16))
            self._expect(
                ("Keyward.ListCertificates", named | {"Serial": serial}),
                lambda reply: reply["Certificates"][0]["Status"] == "REVOKED",
            )

    def fetch_crl(self, call):
        der = call(f"GET /crl/{self.ca.id}.crl")
        crl = x509.load_der_x509_crl(der)
        number = crl.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number
        assert number > self.crl_number or der == self.crl
        self.crl_number, self.crl = number, der
        return crl

    def anywhere_and_bin(self, call):
        number = next(self.numbers)
        call(f"PATCH /profile/{self.profile}", {"name": str(number)})
        read = (f"GET /profile/{self.profile}",)
        self._expect(read, lambda reply: int(reply["profile"]["name"]) >= number)
        call(f"PATCH /rules/{self.rule}", {"Description": str(number)})
        read = (f"GET /rules/{self.rule}",)
        self._expect(read, lambda reply: int(reply["Description"]) >= number)

        name, tags = f"binned-{number}", [{"Key": "retain", "Value": "yes"}]
        members = {"Name": name, "SecretString": name, "Tags": tags, "KmsKeyId": "alias/busy"}
        call("secretsmanager.CreateSecret", members)
        call("secretsmanager.DeleteSecret", {"SecretId": name, "ForceDeleteWithoutRecovery": True})
        self.checks.append(lambda call: self._check_retained(call, name))

    def keys(self, call):
        alias = self.random.choice(["busy", "keyward/kv"])
        call("Keyward.RotateKey", {"KeyId": f"alias/{alias}"})
        name = f"brief-{next(self.numbers)}"
        call("Keyward.CreateKey", {"Name": name})
        call("Keyward.DeleteKey", {"KeyId": name})
        if len(self.new_cas) < MAX_NEW_CAS:
            made = call("ACMPrivateCA.CreateCertificateAuthority", creation())
            self.new_cas.append(made)
            read = ("ACMPrivateCA.GetCertificateAuthorityCsr", made)
            self._expect(read, lambda reply: "BEGIN" in reply["Csr"])

    def _check_counter(self, call):
        """Each step is an increment that was acknowledged, or one whose reply never came."""
        count = call("GET /v1/load/data/counter")["data"]["data"]["count"]
        unanswered = 0
        for version in range(self.counted + 2, count + 2):
            data = call(f"GET /v1/load/data/counter?version={version}")["data"]["data"]
            assert data["count"] == version - 1
            if version in self.acknowledged_increments:
                assert data["mark"] == self.acknowledged_increments.pop(version)
            else:
                self.doubtful_increments.remove(data["mark"])
                unanswered += 1
        assert count == self.increments + unanswered
        self.increments = self.counted = count

    def _check_retained(self, call, name):
        """The first time, it is restored from the bin."""
        request = ("secretsmanager.GetSecretValue", {"SecretId": name})
        if call.attempt(*request)[0] != 200:
            page = {"NextToken": None, "Items": []}
            while not (found := [item for item in page["Items"] if item["Name"] == name]):
                assert "NextToken" in page, f"{name} is lost"
                page = call("Keyward.ListRetained", {"NextToken": page["NextToken"]})
            call("Keyward.RestoreRetained", {"Id": found[0]["Id"]})
        assert call(*request)["SecretString"] == name

    def _expect(self, request, holds):
        def check(call):
            reply = call(*request)
            assert holds(reply), (request, reply)

        self.checks.append(check)

    def _repeat(self, writer, stop):
        def call(route, body=None, tolerated=None):
            with self.connect() as client:
                status, reply = client.attempt(route, body)
            if status == 503 and self.may_refuse:
                raise NotDone
            if status == 400 and tolerated and tolerated in str(reply):
                return None
            assert status < 300, (route, status, reply)
            return reply

        while not stop.is_set():
            try:
                writer(call)
            except (*GONE, NotDone):
                stop.wait(0.01)
