"""What `help` shows of each public name, and that its example runs."""

import ast
import contextlib
import dataclasses
import doctest
import inspect
import re

import numpy as np
import pytest

import matern_mlmc as mm


def docstring(name):
    """From the name's own source, since a class may inherit one and a dataclass is given one."""
    (definition,) = ast.parse(inspect.getsource(getattr(mm, name))).body
    return ast.get_docstring(definition)


@pytest.mark.parametrize("name", mm.__all__)
def test_the_example_runs(name, tmp_path):
    example = doctest.DocTestParser().get_doctest(
        getattr(mm, name).__doc__, {"mm": mm, "np": np}, name, None, 0
    )
    with contextlib.chdir(tmp_path):
        failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("name", mm.__all__)
def test_arguments_results_and_members_are_explained(name):
    public, text = getattr(mm, name), docstring(name)
    explained = {
        word for x in re.findall(r"^    ([\w, ]+): ", text, re.MULTILINE) for word in x.split(", ")
    }
    if inspect.isfunction(public):
        assert "Returns:" in text or inspect.signature(public).return_annotation is None
        arguments = {*inspect.signature(public).parameters}
        arguments -= {"options"} if name == "mlmc" else set()  # which lists them one by one
    elif dataclasses.is_dataclass(public):
        arguments = {field.name for field in dataclasses.fields(public) if field.name[0] != "_"}
    elif "Args:" in text:
        arguments = {*inspect.signature(public).parameters} - {"options"}
    else:
        arguments = set()
    assert arguments <= explained
    for member, value in inspect.getmembers(public) if inspect.isclass(public) else ():
        if member[0] != "_" and (inspect.isroutine(value) or isinstance(value, property)):
            assert member in explained or inspect.getdoc(value), member
