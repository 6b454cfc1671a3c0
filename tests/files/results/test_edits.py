"""Each key of each kind of saved result, edited in turn.

`verify` must reject the edit, or nothing that is loaded or printed may change. The keys are found
by walking the files, so a new one is tried too. The few that nothing can check are listed here.
"""

import copy
import fnmatch
import json
import warnings
from collections import Counter

import attrs
import numpy as np
import pytest

import bisimlqr as bl

UNCHECKED = {
    # Names, words for people, and how the search went. No figure follows from them.
    "record": """
        *tasks.*_names *tasks.*.name *description *notes *warnings obstacle lyapunov versions.*
        trajectory.optimizer trajectory.ends *.options.* *.certificates.converged
    """,
    # Parts of the problem that change no figure, so that another value is as valid. A requirement
    # of another name is not installed, which gets a warning. Limits overrule a model's weights.
    "choice": """
        tasks.shaped.tracking.* tasks.shaped.with_saturation.* tasks.shaped.requiring.name
        model.formulas.Q model.formulas.R model.formulas.sigma0
    """,
    # The edited certificate is checked, and proves the same figures.
    "still proved": "tolerance order claims.*.order claims.*.boxes claims.*.scales *.horizons",
}

NAMES = {"state_names": ["pos", "vel", "lag"], "input_names": ["push", "trim"]}
A = [[0.9, 0.1, 0], [-0.1, "a", 0.1], [0, 0, 0.5]]
B = [[0, 0.1], [0.2, 0], [0.3, -0.1]]
RANGES = {"a": (0.7, 0.8)}


def model(**more):
    keywords = {"sigma0": [1, 2, 3], "dt": 0.1, "description": "A rig", **NAMES, **more}
    return bl.FormulaModel(A, B, [1, 2, 1], [1, 2], ranges=RANGES, **keywords)


def plants(**more):
    return bl.TaskSet(model(**more).task({"a": a}, name=f"at {a}") for a in (0.7, 0.76, 0.8))


def built():
    tasks = plants().with_limits([1, 2, 3], [1, 2]).measuring("vel,pos").with_integrators("pos", 2)
    tasks = tasks.with_delay(1).masked([[1, 1, 1, 1, 0], [0, 1, 1, 0, 1]]).scheduled("a")
    return tasks.with_noise([0.1, 0.2]).tracking("pos").with_saturation([3, "-1:2"])


def required():
    return plants().with_integrators("pos").requiring(max_time_constant=0.6)


def proof_of(tasks, source=None):
    gain = bl.optimize(tasks, starts=1).gain
    return bl.prove((source or model()).shaped_like(tasks), gain)


def running():
    tasks = plants().with_integrators("pos").with_order(1).tracking("pos").with_saturation(2)
    gain = [[0.3, 0.2, 0, 0.1, 0.1], [0.5, 0, 0, 0.8, 0], [0.1, 0.1, 0, 0, -0.3]]
    return bl.prove(model().shaped_like(tasks.requiring(min_phase_margin=5)), gain)


SAVE = {
    bl.Analysis: bl.save_analysis,
    bl.Partition: bl.save_partition,
    bl.RangeProof: bl.save_proof,
}
LOAD = {
    bl.Analysis: bl.load_analysis,
    bl.Partition: bl.load_partition,
    bl.RangeProof: bl.load_proof,
}
RESULTS = {
    "analysis": lambda: bl.analyze(required(), starts=2),
    "analysis, restricted": lambda: bl.analyze(built(), starts=1),
    "partition": lambda: bl.partition(plants().with_integrators("pos"), 2),
    "partition, restricted": lambda: bl.partition(built(), 2),
    "proof": running,
    "proof, restricted": lambda: proof_of(built()),
    "proof, between": lambda: proof_of(plants(), bl.between(plants(), "a")),
}
QUICK = ("partition",)


def keys_of(node, path=()):
    """The path of each value that is no table, and no list of tables."""
    if isinstance(node, dict) and node:
        for key, value in node.items():
            yield from keys_of(value, (*path, key))
    elif isinstance(node, list) and node and isinstance(node[0], dict):
        for k, value in enumerate(node):
            yield from keys_of(value, (*path, k))
    else:
        yield path


def changed(value):
    """Another value of the same kind."""
    if isinstance(value, list):
        return [changed(one) for one in value] or ["edited"]
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return value - 1 if value > 0 else value + 1
    if isinstance(value, float):
        return 0.8 * value
    return f"{value}2" if isinstance(value, str) else "edited"


def edited(document, path):
    """The document with another value at this key; and, for a list, with it reversed."""
    for edit in changed, lambda value: value[::-1] if isinstance(value, list) else value:
        node = result = copy.deepcopy(document)
        for key in path[:-1]:
            node = node[key]
        node[path[-1]] = edit(node[path[-1]])
        if result != document:
            yield result


def all_that_loads(result, path):
    """The result, printed and in full; and the file as a gain file, with the law that it runs."""
    again = path.with_name("again.json")
    SAVE[type(result)](result, again)
    found = [str(result), again.read_text()]
    for controller in result.controller, bl.load_controller(path):
        bl.save_gain(controller, again)
        found.append(again.read_text())
    return found


def outcome(kind, document, path, before):
    path.write_text(json.dumps(document))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bl.BisimLQRWarning)
        try:
            if not bl.verify(result := LOAD[kind](path)):
                return "rejected"
        except bl.BisimLQRError:
            return "rejected"
        return "harmless" if all_that_loads(result, path) == before else "unnoticed"


def label(document, path):
    """A key's path, with an entry of a record under its method, and * for a task."""
    words, node = [], document
    for key in path:
        node = node[key]
        words.append(key if isinstance(key, str) else node.get("method", "*"))
    return ".".join(words)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in RESULTS],
)
def test_an_edit_is_rejected_or_harmless(tmp_path, record_property, name):
    result, path = RESULTS[name](), tmp_path / "result.json"
    SAVE[kind := type(result)](result, path)
    document, loaded = json.loads(path.read_text()), LOAD[kind](path)
    assert bl.verify(loaded)
    before, counts, unnoticed = all_that_loads(loaded, path), Counter(), set()
    for key in keys_of(document):
        found = {outcome(kind, one, path, before) for one in edited(document, key)}
        if "unnoticed" not in found:
            counts["rejected" if "rejected" in found else "harmless"] += bool(found)
            continue
        text = label(document, key)
        reasons = [
            reason
            for reason, patterns in UNCHECKED.items()
            if any(fnmatch.fnmatchcase(text, pattern) for pattern in patterns.split())
        ]
        counts.update(reasons[:1])
        unnoticed |= set() if reasons else {text}
    record_property("keys", dict(counts))
    assert not unnoticed, " ".join(sorted(unnoticed))
    assert counts["rejected"] > 10


@pytest.mark.sweep
@pytest.mark.parametrize(
    "key",
    ["details.output_states", "details.feedforward", "details.anti_windup", "model.shaped.0.Q"],
)
def test_a_proof_holds_one_controller(tmp_path, key):
    tasks = plants().with_integrators("pos").with_order(1).tracking("pos").with_saturation(2)
    gain = [[0.3, 0.2, 0, 0.1, 0.1], [0.5, 0, 0, 0.8, 0], [0.1, 0.1, 0, 0, -0.3]]
    path = tmp_path / "proof.json"
    bl.save_proof(bl.prove(model().shaped_like(tasks), gain, max_boxes=1), path)
    assert bl.verify(bl.load_proof(path))
    words = [int(word) if word.isdigit() else word for word in key.split(".")]
    for document in edited(json.loads(path.read_text()), words):
        path.write_text(json.dumps(document))
        assert f"The file's {words[0]}" in bl.verify(bl.load_proof(path)).failures[0]


def test_the_price_of_the_requirements_is_checked():
    honest = bl.analyze(required(), measures=[], starts=1)
    assert bl.verify(honest)
    for gain in honest.gain, 0.8 * honest.trajectory.unconstrained_gain, -honest.gain:
        run = attrs.evolve(honest.trajectory, unconstrained_gain=gain)
        assert "without requirements" in bl.verify(attrs.evolve(honest, trajectory=run)).failures[0]


def test_a_requirement_that_is_not_installed_gets_a_note(tmp_path):
    tasks, path = required(), tmp_path / "result.json"
    refuted = bl.prove(model().shaped_like(tasks), [[0, 0, 0, 0], [1, 0, 0, 0.5]])
    assert (refuted.verdict, refuted.worst_cost < np.inf) == ("refuted", True)
    for result in bl.analyze(tasks, measures=[], starts=1), refuted:
        SAVE[type(result)](result, path)
        path.write_text(path.read_text().replace("max-time-constant", "elsewhere"))
        with pytest.warns(bl.BisimLQRWarning, match="'elsewhere' is not installed"):
            found = bl.verify(LOAD[type(result)](path))
        assert found
        assert "cannot be checked" in found.notes[0]
