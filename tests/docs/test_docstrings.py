"""The examples in the docstrings of the public API, with ``bl`` and ``np`` imported."""

import doctest
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bisimlqr as bl

PUBLIC = {
    name: value
    for module in (bl, bl.report, bl.testing)
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name)) or inspect.isclass(value)
}
EXAMPLES = {
    test.name: test
    for name, value in PUBLIC.items()
    for test in doctest.DocTestFinder().find(value, name, globs={})
    if test.examples
}
MAIN_CLASSES = """Task TaskSet Controller Schedule FormulaModel TaskModel Optimizer Requirement
    HeterogeneityMeasure Evaluation Analysis Assessment Partition RangeProof""".split()  # noqa: SIM905


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    EXAMPLES[name].globs = PUBLIC | {"bl": bl, "np": np, "__name__": "example"}
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    runner.run(EXAMPLES[name], out=report.append)
    plt.close("all")
    assert not runner.failures, "".join(report)


def test_every_function_and_main_class_has_one():
    functions = [name for name in bl.__all__ if inspect.isfunction(getattr(bl, name))]
    # A function that reads a file shares the example of the one that writes it.
    wanted = [name for name in (*functions, *MAIN_CLASSES) if not name.startswith("load_")]
    assert [name for name in (*wanted, "write_html") if name not in EXAMPLES] == []
