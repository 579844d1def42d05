"""The pages that name tests as their evidence name only tests that exist."""

import re

from harness.agent import REPOSITORY

PAGES = ("docs/security-tests.md", "docs/credentials.md")


def exists(file, name):
    if file.endswith(".py"):
        path, pattern = REPOSITORY / "agent/tests/clients" / file, rf"^def (?=test_){name}\("
    else:
        attributes = r"#\[(tokio::)?test\b.*\n(\s*#\[.*\n)*"
        path, pattern = REPOSITORY / file, rf"{attributes}\s*(async )?fn {name}\("
    return path.is_file() and bool(re.search(pattern, path.read_text(), re.MULTILINE))


def test_every_test_that_a_page_names_exists():
    for page in (REPOSITORY / name for name in PAGES):
        named = re.findall(r"([\w./-]+\.(?:py|rs))::(\w+)", page.read_text())
        assert named, page
        assert [f"{file}::{name}" for file, name in named if not exists(file, name)] == [], page


def test_a_missing_file_a_part_of_a_name_and_a_helper_do_not_count():
    assert not exists("security/test_absent.py", "test_anything")
    assert not exists("security/test_named_tests.py", "test_every_test")
    assert not exists("security/test_named_tests.py", "exists")
    assert not exists("agent/device/src/sealing.rs", "associated_data")
