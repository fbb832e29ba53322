"""A program written against a release keeps working: every name, argument and flag of it is still there."""

import json
from pathlib import Path

import pytest

from tests.released import interface

RELEASES = pytest.mark.parametrize(
    ("release", "released"),
    [
        pytest.param(path.parent.name, json.loads(path.read_text(encoding="utf-8")), id=path.parent.name)
        for path in sorted(Path(__file__).parent.glob("*/interface.json"))
    ],
)


CHANGED_DEFAULTS = {("bac750e", "jaxcgw.search"): "min_ff", ("bac750e", "search --min-ff"): None}
"""A search is on a tiling unless `min_ff` is given. A checkpoint of version 1 brings the old default back."""


def breaks(old, new, excused=None):
    """Why a call that suited the arguments `old` may not suit `new`. A required one may gain a default."""
    new = [name if (name := one.split(" = ")[0]) in old else one for one in new]
    positional = [one for one in old if " POSITIONAL" in one]
    if new[: len(positional)] != positional:
        yield f"the positional arguments were {positional}"
    before, after = (
        [one.split(" = ")[0] if one.split()[0] == excused else one for one in side] for side in (old, new)
    )
    yield from (f"{one} is gone or changed" for one in before if one not in after)
    yield from (f"{one} is new and required" for one in new if one not in old and " = " not in one)


def test_the_comparison_sees_each_kind_of_break():
    a, b, c = "a POSITIONAL_OR_KEYWORD", "b POSITIONAL_OR_KEYWORD = 1", "c KEYWORD_ONLY = 2"
    assert not list(breaks([a, b], [a, b, c]))
    for new in ([a], [b, a], [a, "b POSITIONAL_OR_KEYWORD = 2"], [a, b, "c KEYWORD_ONLY"]):
        assert list(breaks([a, b], new))


@RELEASES
def test_names_and_arguments(release, released):
    now = interface.names()
    old = {name: arguments for name, arguments in released.items() if name.startswith("jaxcgw.")}
    assert not old.keys() - now.keys()
    faults = {
        name: list(breaks(arguments, now[name], CHANGED_DEFAULTS.get((release, name))))
        for name, arguments in old.items()
        if arguments
    }
    assert not {name: causes for name, causes in faults.items() if causes}


@RELEASES
def test_flags(release, released):
    now = interface.flags()
    old = {flag: rules for flag, rules in released.items() if " " in flag}
    assert not old.keys() - now.keys()
    for flag, rules in old.items():
        assert now[flag]["nargs"] == rules["nargs"], flag
        assert now[flag]["default"] == rules["default"] or (release, flag) in CHANGED_DEFAULTS, flag
        assert now[flag]["required"] <= rules["required"], flag
        assert set(rules["choices"] or ()) <= set(now[flag]["choices"] or ()), flag
    commands = {flag.split()[0] for flag in old}
    assert not [
        flag for flag in now.keys() - old.keys() if now[flag]["required"] and flag.split()[0] in commands
    ]
