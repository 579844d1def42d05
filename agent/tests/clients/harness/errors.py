"""Asserts the exact refusal."""

from contextlib import contextmanager

import pytest
from botocore.exceptions import ClientError


@contextmanager
def refused(code, text="", status=None):
    """The block must raise this AWS error, with `text` in its message."""
    with pytest.raises(ClientError) as caught:
        yield
    response = caught.value.response
    assert response["Error"]["Code"] == code, response["Error"]
    assert text in response["Error"]["Message"], response["Error"]
    actual = response["ResponseMetadata"]["HTTPStatusCode"]
    assert actual == status if status else 400 <= actual < 500
