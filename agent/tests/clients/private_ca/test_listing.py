"""The filters and paging of `keyward cert list`."""

import time

import pytest
from cryptography import x509

from harness import pki
from harness.agent import DAY, DevAgent
from harness.pki import Ca
from harness.raw import Raw

# Label: common name, DNS names, days of life. They are issued in this order, two days ago.
CERTIFICATES = {
    "web": ("Web.Team.example", ["web.team.example", "www.team.example"], 60),
    "db": ("Database", ["db.team.example"], 10),
    "lookalike": ("web.steam.example", [], 5),
    "old": ("old.team.example", [], 1),
    "revoked": ("web.team.example", [], 20),
    "future": ("next.other.example", [], 90),
}
BULK = 2100


@pytest.fixture(scope="module")
def listed(module_scratch):
    """Lists a CA that has issued `CERTIFICATES`, and returns the labels."""
    with DevAgent(module_scratch / "few") as agent:
        ca, other = Ca(agent).activate(), Ca(agent).activate()
        labels = {pki.serial(other.request(pki.make_csr("db.team.example"))): "foreign"}
        start = {"ValidityNotBefore": {"Type": "ABSOLUTE", "Value": int(time.time()) + 9 * DAY}}
        for label, (name, hosts, days) in CERTIFICATES.items():
            agent.advance_clock(1)
            names = [x509.SubjectAlternativeName(map(x509.DNSName, hosts))] if hosts else []
            issued = ca.request(
                pki.make_csr(name, extensions=names),
                Validity=pki.days(days),
                **(start if label == "future" else {}),
            )
            labels[pki.serial(issued)] = label
            if label == "revoked":
                ca.revoke(issued)
        agent.advance_clock(2 * DAY)

        def labelled(options, scope=("--ca", ca.id)):
            found = agent.cli_json("cert", "list", *scope, *options.split())
            return " ".join(labels.get(one["Serial"], "root") for one in found)

        yield labelled


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", "root web db lookalike old revoked future"),
        ("--name web.team.example", "web revoked"),
        ("--name WWW.team.EXAMPLE", "web"),
        ("--name database", "db"),
        ("--name team.example", ""),
        ("--name %.team.example", ""),
        ("--name *.team.example", "web db old revoked"),
        ("--state VALID", "root web db lookalike"),
        ("--state revoked", "revoked"),
        ("--state EXPIRED", "old"),
        ("--state NOT_YET_VALID", "future"),
        ("--expires-within 12h", ""),
        ("--expires-within 30d", "lookalike db revoked"),
        ("--expires-within 30d --state VALID", "lookalike db"),
        ("--expires-within 30d --state EXPIRED", ""),
        ("--expires-within 30d --state VALID --name *.team.example", "db"),
        ("--name *.example --state EXPIRED", "old"),
        ("--limit 0", ""),
        ("--limit 2", "root web"),
        ("--limit 2 --expires-within 30d", "lookalike db"),
    ],
)
def test_filters_select_and_order_certificates(listed, options, expected):
    assert listed(options) == expected


@pytest.mark.parametrize("options", ["--name *.team.example", "--state VALID"])
def test_a_limit_gives_that_many_different_matches(listed, options):
    everything = listed(options).split()
    for limit in range(1, len(everything) + 1):
        found = listed(f"{options} --limit {limit}").split()
        assert len(set(found) & set(everything)) == len(found) == limit


@pytest.mark.parametrize("asked", [{"Name": "fleet.example"}, {"ExpiresWithinSeconds": 2 * DAY}])
def test_certificates_that_share_a_name_or_an_end_come_in_order_of_issue(scratch, asked):
    end = {"Type": "ABSOLUTE", "Value": int(time.time()) + DAY}
    with DevAgent(scratch) as agent, Raw(agent) as call:
        ca, issued = Ca(agent).activate(), []
        for _ in range(9):
            time.sleep(0.002)  # Times of issue are in milliseconds.
            issued.append(pki.serial(ca.request(pki.make_csr("fleet.example"), Validity=end)))
        found, request = [], {"CertificateAuthorityArn": ca.arn, "MaxResults": 2, **asked}
        for _ in range(5):
            page = call("Keyward.ListCertificates", request)
            found += [one["Serial"] for one in page["Certificates"]]
            request["NextToken"] = page.get("NextToken")
    assert (found, request["NextToken"]) == (issued, None)


def test_without_a_ca_all_are_searched(listed):
    assert listed("--name db.team.example", scope=()) == "foreign db"


@pytest.mark.parametrize("option", ["--state=lost", "--expires-within=soon", "--limit=-1"])
def test_a_bad_filter_is_refused_by_name(token_agent, option):
    assert option.partition("=")[0] in token_agent.cli_error("cert", "list", option)


def test_paging_neither_loses_nor_repeats_certificates_with_equal_times(token_agent):
    ca = Ca(token_agent).activate()
    first = pki.serial(ca.request(pki.make_csr("bulk.example")))
    serials = [f"01{number:030x}" for number in range(2 * BULK)]
    revoked = serials[::2]
    token_agent.stop()
    token_agent.stored.change_many(
        "INSERT INTO certificates SELECT authority_id, ?, template, subject, alternative_names,"
        " not_before, not_after, issued_at, requested_by, NULL, NULL, crl_id, der"
        " FROM certificates WHERE authority_id = ? AND serial = ?",
        [(serial, ca.id, first) for serial in serials],
    )
    token_agent.stored.change_many(
        "UPDATE certificates SET revoked_at = issued_at, revocation_reason = 'SUPERSEDED'"
        " WHERE authority_id = ? AND serial = ?",
        [(ca.id, serial) for serial in revoked],
    )
    token_agent.stored.change_many(
        "INSERT INTO certificate_names SELECT authority_id, ?, issued_at, serial"
        " FROM certificates WHERE authority_id = ? AND serial = ?",
        [(name[::-1], ca.id, one) for one in serials for name in ("bulk.example", "b.example")],
    )
    token_agent.start()
    every = [first, *serials]
    for options, expected in [
        ("--name bulk.example", every),
        ("--name *.example", every),
        ("--expires-within 31d", every),
        ("--state REVOKED", revoked),
        ("--state VALID --expires-within 31d", [first, *serials[1::2]]),
    ]:
        found = token_agent.cli_json("cert", "list", *options.split())
        assert sorted(one["Serial"] for one in found) == sorted(expected), options
    assert len(token_agent.cli_json("cert", "list")) == len(every) + 1
    assert len(token_agent.cli_json("cert", "list", "--limit", "1001")) == 1001
