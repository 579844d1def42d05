"""GetRandomPassword."""

import string
from collections import Counter

import pytest

KINDS = {
    "ExcludeLowercase": string.ascii_lowercase,
    "ExcludeUppercase": string.ascii_uppercase,
    "ExcludeNumbers": string.digits,
    "ExcludePunctuation": string.punctuation,
}
EVERYTHING = set("".join(KINDS.values()))


@pytest.fixture(scope="module")
def draw(token_agent):
    sm = token_agent.client("secretsmanager")
    return lambda **members: sm.get_random_password(**members)["RandomPassword"]


def test_each_option_changes_exactly_its_characters(draw):
    assert len(draw()) == 32
    for option, kind in KINDS.items():
        assert set(draw(PasswordLength=4096, **{option: True})) == EVERYTHING - set(kind)
    assert set(draw(PasswordLength=4096, IncludeSpace=True)) == EVERYTHING | {" "}
    assert set(draw(PasswordLength=4096, ExcludeCharacters='a"é')) == EVERYTHING - set('a"')


def test_the_shortest_password_has_one_character_of_each_kind(draw):
    for password in (draw(PasswordLength=4) for _ in range(20)):
        assert [len(set(password) & set(kind)) for kind in KINDS.values()] == [1] * 4
    assert len(draw(PasswordLength=1, RequireEachIncludedType=False)) == 1


def test_no_character_is_favoured(draw):
    counts = Counter("".join(draw(PasswordLength=4096) for _ in range(10)))
    expected = counts.total() / len(EVERYTHING)
    # Chance passes 220 once in 10^11 runs; a byte taken modulo 94 scores over 1,000.
    assert sum((counts[c] - expected) ** 2 / expected for c in EVERYTHING) < 220
