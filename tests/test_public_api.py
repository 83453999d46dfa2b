"""A program written against a release keeps working. Lines in the record are only ever added to."""

import json

from tests.public_api import RECORD, surface


def compatible(old, new):
    def positional(words):
        return [word.rstrip("=") for word in words if word[0] not in "*-"]

    def required(words):
        return {word.lstrip("*") for word in words if word[-1] != "=" and word[0] != "-"}

    return (
        {word.strip("*=") for word in old} <= {word.strip("*=") for word in new}
        and positional(new)[: len(positional(old))] == positional(old)
        and required(new) <= required(old)
    )


def test_no_name_or_argument_has_gone():
    current, recorded = surface(), json.loads(RECORD.read_text())
    assert [
        k for k, old in recorded.items() if k not in current or not compatible(old, current[k])
    ] == []


def test_everything_public_is_recorded():
    assert surface() == json.loads(RECORD.read_text()), "run: python -m tests.public_api"


def test_the_check_notices_each_kind_of_break():
    old = ["a", "b=", "*c="]
    assert compatible(old, ["a", "b=", "d=", "*c=", "*e="])
    for new in (
        ["a", "b="],
        ["b=", "a", "*c="],
        ["a", "b", "*c="],
        ["a", "*b=", "*c="],
        [*old, "*d"],
    ):
        assert not compatible(old, new)
