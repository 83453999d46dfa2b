"""Everything public says what it is, what it takes and what it gives, and its examples run."""

import doctest
import functools
import inspect
import re

import pytest

import seqdesign as sd
from tests.public_api import surface

MAIN = {"Model", "Campaign", "Failure", "CVaR", "estimate", "minimize", "train", "as_botorch"}


def documented():
    for name, arguments in surface().items():
        item = functools.reduce(lambda at, k: getattr(at, k, None), name.split("."), sd)
        if inspect.isroutine(item) or inspect.isclass(item) or isinstance(item, property):
            yield name, item, [argument.strip("*=") for argument in arguments]


def faults(item, arguments):
    text = inspect.getdoc(item) or ""
    if not text.split("\n")[0].endswith("."):
        yield "no summary"
    for argument in arguments:
        if not re.search(rf"^    (\w+, )*{argument}(, \w+)*:", text, re.MULTILINE):
            yield f"no {argument}"
    gives = inspect.isroutine(item) and inspect.signature(item).return_annotation is not None
    if gives and not (text.startswith("Return ") or "Returns:" in text):
        yield "no result"


def test_each_has_a_summary_its_arguments_and_its_result():
    found = {name: list(faults(item, arguments)) for name, item, arguments in documented()}
    assert len(found) > 150
    assert {name: missing for name, missing in found.items() if missing} == {}


EXAMPLES = {name: item for name, item, _ in documented() if ">>>" in (item.__doc__ or "")}


def test_the_main_names_have_an_example():
    assert EXAMPLES.keys() >= MAIN


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name):
    test = doctest.DocTestParser().get_doctest(EXAMPLES[name].__doc__, {"sd": sd}, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0
