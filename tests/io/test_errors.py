"""A message stays short, however much is wrong."""

import pytest

from dwiatlas.atlas.ownership import in_the_way
from dwiatlas.errors import InputError, raise_all
from dwiatlas.nodes.missing import Failure, no_scan_left

CAUSES = [f"row {number:05d}" for number in range(50_000)]


def test_a_list_of_errors_is_capped_and_counted():
    with pytest.raises(InputError, match=r"^50000 problems") as raised:
        raise_all(CAUSES)
    others = no_scan_left("all failed:", map(Failure, CAUSES)), in_the_way(CAUSES, "folder")
    for message in map(str, (raised.value, *others)):
        assert message.count("row ") == 20
        assert "row 00019" in message and "and 49980 more" in message


def test_a_short_list_is_whole():
    with pytest.raises(InputError, match=r"row 00019$"):
        raise_all(CAUSES[:20])
