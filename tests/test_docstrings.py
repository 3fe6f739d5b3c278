"""Every public name explains its parameters and its result, with an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.api.comparison import Comparison
from pyspatial.api.registry import FITS
from pyspatial.study.calibration import Calibration
from pyspatial.study.results import StudyResults

RETURNED = [*FITS.values(), Comparison, Calibration, StudyResults]
WITH_METHODS = [*FITS, ps.Fit, ps.Graph, ps.Mesh, ps.Study, *RETURNED]


def public():
    named = [
        getattr(module, name) for module in (ps, ps.priors, ps.datasets) for name in module.__all__
    ]
    methods = [
        getattr(method, "__func__", method)
        for kind in WITH_METHODS
        for name, method in inspect.getmembers(kind)
        if not name.startswith("_") and (inspect.isfunction(method) or inspect.ismethod(method))
    ]
    return [item for item in dict.fromkeys(named + methods) if not inspect.ismodule(item)]


each_public = pytest.mark.parametrize("item", public(), ids=lambda item: item.__qualname__)


def sections(item):
    """The text under each underlined heading. An inherited docstring does not count."""
    _, *parts = re.split(r"^(\w+)\n-+\n", inspect.cleandoc(item.__doc__ or ""), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def parameters(item):
    made_by_the_package = item is ps.Fit
    if made_by_the_package or (inspect.isclass(item) and issubclass(item, Exception)):
        return set()
    names = inspect.signature(item).parameters
    return {name for name in names if not name.startswith("_")} - {"self", "cls"}


@each_public
def test_the_parameters_are_those_of_the_signature(item):
    entries = re.findall(r"^[^\s:][^:\n]*", sections(item).get("Parameters", ""), flags=re.M)
    assert set(re.findall(r"\w+", " ".join(entries))) == parameters(item)


@each_public
def test_a_result_is_described(item):
    gives = not inspect.isclass(item) and inspect.signature(item).return_annotation is not None
    assert ("Returns" in sections(item)) == gives


@each_public
@pytest.mark.filterwarnings("error::pyspatial.InputWarning", "error::pyspatial.FitWarning")
def test_the_example_runs(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ">>>" in sections(item).get("Examples", "")
    names = {"ps": ps, "pd": pd, "np": np}
    example = doctest.DocTestParser().get_doctest(item.__doc__, names, item.__qualname__, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(example, out=report.append).failed, "".join(report)
