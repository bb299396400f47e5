"""Everything public has a numpydoc docstring, with every parameter and attribute, and an example that runs."""

import dataclasses
import doctest
import inspect
import warnings

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot
from numpydoc.docscrape import NumpyDocString

import dcvx
from dcvx._estimators import ESTIMATORS
from tests.reference import bowl

matplotlib.use("agg")


def public(module):
    for name in module.__all__:
        if inspect.ismodule(member := getattr(module, name)):
            yield from public(member)
            continue
        yield member, name
        for method_name, method in inspect.getmembers(member, inspect.isfunction) if inspect.isclass(member) else ():
            if not method_name.startswith("_") and method.__module__.startswith("dcvx"):
                yield method, f"{name}.{method_name}"


PUBLIC = {name: member for member, name in dict(public(dcvx)).items()}  # an inherited method stands once


def documented(member, section):
    entries = NumpyDocString(inspect.getdoc(member))[section]
    assert all(entry.type and entry.desc for entry in entries)
    return sorted(entry.name for entry in entries)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_documented(name):
    member = PUBLIC[name]
    if inspect.isclass(member) and issubclass(member, Exception):
        assert inspect.getdoc(member) != inspect.getdoc(member.__base__)
    else:
        is_record = dataclasses.is_dataclass(member) or hasattr(member, "_fields")
        parameters = set(inspect.signature(member).parameters) - {"self"}
        assert documented(member, "Attributes" if is_record else "Parameters") == sorted(parameters)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_every_fitted_attribute_is_documented(kind):
    (X, y), model = bowl(20, 2), kind()
    quick = {"linear_features": ["z"], "gammas": [0.1], "cv": 2}
    model.set_params(**{name: value for name, value in quick.items() if name in model.get_params()})
    model.fit(pd.DataFrame(X + 2, columns=["x", "z"]), y + 2)
    assert documented(kind, "Attributes") == [name for name in dir(model) if name[0] != "_" and name[-1] == "_"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "local_cluster")) for name in PUBLIC]
)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    with warnings.catch_warnings(action="error", category=dcvx.FitWarning):
        result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    pyplot.close("all")
    assert result.attempted > result.failed == 0
