"""Every public name documents its arguments and its result, and has an example that runs."""

import doctest
import functools
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcgw as cgw


def public(module, prefix=""):
    """The functions and classes of a module and of its public modules, by name."""
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from public(thing, f"{name}.")
        elif callable(thing):
            yield prefix + name, thing


PUBLIC = dict(public(cgw))


def section(thing, title):
    """The text under one heading of a docstring."""
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", inspect.cleandoc(thing.__doc__ or "") + "\n", re.M)
    return found[1] if found else ""


def arguments(thing):
    if inspect.isclass(thing) and issubclass(thing, Warning):
        return set()
    return {name for name in inspect.signature(thing).parameters if name not in ("self", "cls")}


def listed(thing):
    return set(re.findall(r"^    \**(\w+):", section(thing, "Args") + section(thing, "Attributes"), re.M))


def lacks_result(function):
    return inspect.signature(function).return_annotation is not None and not section(function, "Returns")


def members(cls):
    """A class's public methods and properties. Of an override, the base class's docstring is the contract."""
    ours = [base for base in cls.__mro__ if base.__module__.split(".")[0] == cls.__module__.split(".")[0]]
    found = {name: value for base in ours for name, value in vars(base).items() if name[0] != "_"}
    return {name: getattr(value, "__func__", value) for name, value in found.items()}


def gaps(thing):
    """What the docstring of a function or a class lacks."""
    wanted = {name for name in arguments(thing) if name[0] != "_"}
    yield from (f"the argument {name}" for name in sorted(wanted - listed(thing)))
    if not any(example.want for example in doctest.DocTestParser().get_examples(section(thing, "Examples"))):
        yield "an example with its output"
    if not inspect.isclass(thing):
        yield from (f"an argument for its entry {name}" for name in sorted(listed(thing) - wanted))
        if lacks_result(thing):
            yield "its result"
        return
    for name, member in members(thing).items():
        if isinstance(member, property | functools.cached_property) and not member.__doc__:
            yield f"a description of {name}"
        elif callable(member):
            named = listed(member) | set(re.findall(r"`(\w+)`", member.__doc__ or ""))
            yield from (f"the argument {one} of {name}" for one in sorted(arguments(member) - named))
            if lacks_result(member):
                yield f"the result of {name}"


def test_the_check_sees_each_kind_of_gap():
    def function(x, y) -> int:
        """A summary.

        Args:
            x: One argument.
            z: A stale one.

        Examples:
            >>> function(1, 2)
        """

    class Record:
        def __init__(self, size): ...

        def scaled(self, factor) -> int: ...

        @property
        def area(self): ...

    example = "an example with its output"
    assert list(gaps(function)) == ["the argument y", example, "an argument for its entry z", "its result"]
    assert list(gaps(Record)) == [
        "the argument size",
        example,
        "the argument factor of scaled",
        "the result of scaled",
        "a description of area",
    ]


def test_every_name_documents_its_arguments_its_result_and_an_example():
    assert not {name: lacking for name, thing in PUBLIC.items() if (lacking := list(gaps(thing)))}


def test_every_name_has_a_row_in_the_reference_s_tables():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `([\w.]+)` \|", page, re.M)) == {*PUBLIC, "sahay2001.SIDEREAL_DAY"}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_examples_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing, report = PUBLIC[name], []
    methods = [one for one in members(thing).values() if callable(one)] if inspect.isclass(thing) else []
    runner = doctest.DocTestRunner(verbose=False)
    for one in (thing, *methods):
        names = {"cgw": cgw, "jax": jax, "np": np, "__name__": "__main__"}
        with jax.numpy_rank_promotion("allow"):
            runner.run(
                doctest.DocTestParser().get_doctest(one.__doc__, names, name, None, 0), out=report.append
            )
    assert runner.tries
    assert not runner.failures, "".join(report)
