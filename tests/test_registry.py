import importlib
import json
import sys
import textwrap

import pytest

import bisimlqr as bl
from bisimlqr import registry
from bisimlqr.cli import main

MEASURE = '''
    import bisimlqr as bl

    class Thrice(bl.HeterogeneityMeasure):
        """Three times the truth."""

        def __init__(self, factor=3.0):
            self.factor = factor

        def pairwise(self, evaluation):
            return self.factor * bl.Exact().pairwise(evaluation)
'''
TASKS = bl.sample("pendulum", 2, rng=0)


@pytest.fixture(autouse=True)
def clean_registry(monkeypatch):
    def forget():
        registry._entry_points.cache_clear()
        registry._import.cache_clear()

    monkeypatch.setattr(registry, "_classes", dict(registry._classes))
    forget()
    yield
    forget()


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a distribution with one measure on the path, as pip would."""

    def install(package, name, code=MEASURE):
        (tmp_path / f"{package}.py").write_text(textwrap.dedent(code))
        info = tmp_path / f"{package}-1.2.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Name: {package}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(f"[bisimlqr.measures]\n{name} = {package}:Thrice\n")
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, package, raising=False)
        registry._entry_points.cache_clear()

    return install


def test_a_plugin_is_found_and_imported_only_when_asked_for(install, capsys):
    install("lazy_plugin", "thrice")
    bl.analyze(TASKS)
    assert "lazy_plugin" not in sys.modules
    result = bl.analyze(TASKS, measures=["thrice"]).heterogeneity["thrice"]
    assert (result.measure, result.options) == ("thrice", {"factor": 3.0})
    assert main(["list", "--json"]) == 0
    assert {
        "name": "thrice",
        "summary": "Three times the truth.",
        "options": {"factor": 3.0},
        "origin": "lazy_plugin 1.2",
    } in json.loads(capsys.readouterr().out)["HeterogeneityMeasure"]
    with pytest.raises(bl.InvalidOptionError, match="Did you mean 'thrice'"):
        bl.create(bl.HeterogeneityMeasure, "trice")


@pytest.mark.parametrize("code", ["import no_such_module", "raise SystemExit", "Thrice = 3"])
def test_a_broken_plugin_costs_only_a_warning(install, code):
    install("broken_plugin", "broken", code)
    assert bl.analyze(TASKS).bounds
    with pytest.warns(bl.BisimLQRWarning, match="'broken' from broken_plugin"):
        assert "broken" not in bl.available(bl.HeterogeneityMeasure)
    with pytest.warns(bl.BisimLQRWarning), pytest.raises(bl.PluginError, match="broken_plugin"):
        bl.create(bl.HeterogeneityMeasure, "broken")


@pytest.mark.parametrize("decorator", ["", '@bl.register("same")\n    '])
def test_two_plugins_with_one_name(install, capsys, decorator):
    for package in "first_plugin", "second_plugin":
        install(package, "same", MEASURE.replace("class", f"{decorator}class"))
    with pytest.raises(bl.PluginError, match=r"(?=.*first_plugin)(?=.*second_plugin)"):
        bl.create(bl.HeterogeneityMeasure, "same")
    assert main(["list"]) == 2
    out, err = capsys.readouterr()
    assert "envelope" in out
    assert "'same' is claimed by" in err


def test_a_plugin_cannot_take_a_built_in_name(install):
    install("usurper", "exact")
    with pytest.raises(bl.PluginError, match=r"usurper.*bisimlqr\.measures"):
        bl.create(bl.HeterogeneityMeasure, "exact")


def test_registering_in_a_script():
    for _ in range(2):  # as when a notebook's cell runs again

        @bl.register("mine")
        class Mine(bl.Optimizer):
            def steps(self, start):
                yield start.at(1.01 * start.gain)

    assert isinstance(bl.create(bl.Optimizer, "mine"), Mine)
    assert "mine" in bl.available(bl.Optimizer)
    assert len(bl.optimize(TASKS, "mine").gains) == 2
    with pytest.raises(bl.PluginError, match=r"'newton' is claimed by bisimlqr.*Mine"):
        bl.register("newton")(Mine)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bl.register(bl.Newton), "needs a name"),
        (lambda: bl.register("plain")(dict), "subclasses no interface"),
        (lambda: bl.available(bl.Newton), "Expected an interface"),
        (lambda: bl.optimize(TASKS, bl.Newton), "name or an instance"),
        (lambda: bl.create(bl.Optimizer, "newton", steps=3), "no option 'steps'.*max_steps"),
        (lambda: bl.register("abstract")(bl.Optimizer) and bl.optimize(TASKS, "abstract"), "steps"),
    ],
)
def test_misuse(call, message):
    with pytest.raises(bl.BisimLQRError, match=message):
        call()


def test_another_packages_malformed_entry_points(install, tmp_path):
    install("sound_plugin", "thrice")
    install("sloppy", "other")
    listed = tmp_path / "sloppy-1.2.dist-info" / "entry_points.txt"
    listed.write_text("[console_scripts]\nno equals sign\n")
    assert "thrice" in bl.available(bl.HeterogeneityMeasure)
    listed.write_text("[bisimlqr.measures]\nno equals sign\n")
    registry._entry_points.cache_clear()
    with pytest.warns(bl.BisimLQRWarning, match="'sloppy' are left out"):
        assert "thrice" in bl.available(bl.HeterogeneityMeasure)


def test_a_plugin_that_is_imported_directly_has_its_installed_name(install):
    install("direct_plugin", "thrice")
    measure = importlib.import_module("direct_plugin").Thrice()
    assert list(bl.analyze(TASKS, measures=[measure]).heterogeneity) == ["thrice"]
