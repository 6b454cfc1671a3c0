"""Stability while parameters move."""

import functools
import json
import re

import numpy as np
import pytest
from headers import COMPILER, compiled
from scipy.linalg import expm

import bisimlqr as bl
from bisimlqr.proofs.checker import Checker
from bisimlqr.proofs.rate_certificate import Certificate, check_boxes
from bisimlqr.proofs.rate_check import Polynomial
from bisimlqr.report import write_html
from bisimlqr.report.schedules import plot_schedule, plot_unstable_path
from cases import ROOT, formula_model

MODELS = ROOT / "tests" / "data" / "models"
ZERO = [[0, 0]]


def seesaw(share="p", unit=1, dt=None, **ranges):
    """Two steps multiply a state by 1.6²·p·(1 − p⁺), so the loop is stable just if |p⁺ − p| < ¼."""
    A = [[0, f"1.6*(1 - {share})*{unit}"], [f"1.6*{share}/{unit}", 0]]
    Q, sigma0 = [unit**-2, 1], [unit**2, 1]
    return bl.FormulaModel(A, [0, 1], Q, 1, sigma0=sigma0, ranges=ranges or {"p": (0, 1)}, dt=dt)


@functools.cache
def limits():
    return bl.prove(seesaw(), ZERO, rates={"p": None})


def growth(proof, path):
    """The spectral radius over a period, from the model's own tasks."""
    product = np.eye(proof.model.task({name: p[0] for name, p in path.items()}).A.shape[0])
    for row in zip(*path.values(), strict=True):
        task = proof.model.task(dict(zip(path, row, strict=True)))
        product = (task.A - task.B @ proof.gain @ task.C) @ product
    return np.abs(np.linalg.eigvals(product)).max()


def reloaded(proof, tmp_path, edit=lambda saved: None):
    bl.save_proof(proof, path := tmp_path / "proof.json")
    edit(saved := json.loads(path.read_text()))
    path.write_text(json.dumps(saved))
    return bl.load_proof(path)


def words(proof):
    return " ".join(str(proof).split())


def test_the_rates_that_are_found_enclose_the_true_limit():
    proof = limits()
    assert proof.verdict == "proved"
    assert 0.24 < proof.rates_proved["p"] < 0.25 < proof.rates_refuted["p"] < 0.255
    assert growth(proof, proof.unstable_path) > 1
    assert f"proved stable while p changes by up to {proof.rates_proved['p']} per step." in words(
        proof
    )
    assert "can be unstable while p changes by up to 0.25" in words(proof)


@pytest.mark.sweep
@pytest.mark.parametrize(("unit", "dt", "low", "width"), [(1, None, 0, 1), (1e6, 1e-3, 5e3, 40)])
def test_a_given_rate_is_decided_in_any_units(unit, dt, low, width):
    model = seesaw(f"((p - {low})/{width})", unit, dt, p=(low, low + width))
    limit = 0.25 * width / (dt or 1)
    slow, fast = (bl.prove(model, ZERO, rates={"p": share * limit}) for share in (0.95, 1.03))
    assert (slow.verdict, slow.rates_proved, slow.rates_refuted) == (
        "proved",
        {"p": 0.95 * limit},
        None,
    )
    assert (fast.verdict, fast.rates_proved, bool(fast)) == ("refuted", None, False)
    assert limit < fast.rates_refuted["p"] <= 1.03 * limit
    assert growth(fast, fast.unstable_path) > 1
    assert fast.cost_bound == slow.cost_bound < np.inf
    assert re.match("REFUTED: the loop can be .* For constant parameters it is proved", words(fast))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("rates", "verdict"),
    [
        ({"a": 0.3}, "proved"),
        ({"a": 0.3, "b": 0}, "proved"),
        ({"a": 0.3, "b": 0.05}, "proved"),
        ({"a": 0.3, "b": 0.23}, "refuted"),
        ({"b": np.inf}, "refuted"),
        ({"a": 0.6, "b": None}, "refuted"),
    ],
)
def test_the_rates_of_two_parameters_add_up(rates, verdict, tmp_path):
    proof = bl.prove(seesaw("((a + 1 - b)/2)", a=(0, 1), b=(0, 1), c=(2, 2)), ZERO, rates=rates)
    assert proof.verdict == verdict
    assert bl.verify(reloaded(proof, tmp_path))
    if verdict == "refuted":
        assert growth(proof, proof.unstable_path) > 1
        assert sum(proof.rates_refuted.values()) > 0.5


@pytest.mark.slow
def test_a_rate_is_found_beside_one_that_is_given():
    proof = bl.prove(seesaw("((a + b)/2)", a=(0, 1), b=(0, 1)), ZERO, rates={"a": 0.2, "b": None})
    assert (proof.verdict, proof.rates_proved["a"]) == ("proved", 0.2)
    assert 0.24 < proof.rates_proved["b"] < 0.3 < proof.rates_refuted["b"] < 0.4


def test_a_rate_without_evidence_is_undecided(tmp_path):
    proof = bl.prove(seesaw(), ZERO, rates={"p": 0.249}, max_boxes=20)
    assert (proof.verdict, proof.rates_proved, proof.unstable_path) == ("undecided", None, None)
    assert "neither proved nor refuted while p changes by up to 0.249 per step" in words(proof)
    assert bl.verify(reloaded(proof, tmp_path))


def test_an_unstable_plant_refutes_before_any_path():
    proof = bl.prove(seesaw(), [[-3, 0]], rates={"p": 0.1})
    assert (proof.verdict, proof.rates_proved, proof.unstable_path) == ("refuted", None, None)


STRUCTURES = {
    "delay": lambda tasks: tasks.with_delay(1),
    "integrator": lambda tasks: tasks.with_integrators("x1").tracking("x1").with_saturation(9),
    "observer": lambda tasks: tasks.measuring("x1").with_noise(0.1).with_order(1),
    "mask": lambda tasks: tasks.masked([[1, 0], [1, 1]]),
    "table": lambda tasks: tasks.scheduled("k", breakpoints=[1, 1.7, 3]),
    "held schedule": lambda tasks: tasks.scheduled("k", 2, hold=True),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", STRUCTURES)
def test_the_certificate_of_each_structure_falls_along_the_real_law(name, tmp_path):
    A = [[0.9, 0.2], ["-0.2*k", 0.8]]
    model = bl.FormulaModel(A, [[0.1, 0], [0.2, "0.1*k"]], 1, 1, ranges={"k": (1, 3)}, dt=0.5)
    model = model.shaped_like(
        STRUCTURES[name](bl.TaskSet([model.task({"k": k}) for k in (1, 2, 3)]))
    )
    proof = reloaded(bl.prove(model, rates={"k": 0.4}, starts=1, tolerance=0.5), tmp_path)
    assert (proof.verdict, proof.rates_proved) == ("proved", {"k": 0.4})
    assert bl.verify(proof)
    k = (2 + np.random.default_rng(0).choice([-0.2, 0.2], 60).cumsum()).clip(1, 3)
    [x], _ = bl.simulate(model, proof.controller, [1, -1], 60, parameters={"k": k})
    powers, C = proof._rates.certificate.P
    assert (np.diff(np.einsum("ti,tk,kij,tj->t", x, (k[:, None] - 2) ** powers.T, C, x)) < 0).all()


def test_plants_between_tasks_have_the_same_limit():
    model = bl.between([seesaw().task({"p": p}) for p in (0, 0.3, 1)], {"p": [0, 0.3, 1]})
    assert [bl.prove(model, ZERO, rates={"p": d}).verdict for d in (0.2, 0.26)] == [
        "proved",
        "refuted",
    ]


def test_a_narrow_peak_of_a_table_is_not_missed():
    model = bl.FormulaModel(0, 1, 1, 1, ranges={"p": (0, 1)})
    points = [0, 0.3137, 0.3138, 0.3139, 1]
    fleet = bl.TaskSet([model.task({"p": p}) for p in points]).scheduled("p", breakpoints=points)
    family = bl.prove(model.shaped_like(fleet), [0.5] * 5)._cover.family
    certificate = Certificate(
        {"p": 1.0}, Polynomial(np.array([[0]]), np.ones((1, 1, 1))), np.array([[1]])
    )
    for peak, holds in (0.6, True), (1.001, False):
        checker = Checker(family, np.array([[0.5, 0.5, peak, 0.5, 0.5]]))
        assert (check_boxes(checker, certificate)[0] < 1) == holds


def test_the_linearised_loop_of_equations_is_proved(tmp_path):
    keys = {"input_names": ["u"], "Q": 1, "R": 1, "dt": 0.1, "ranges": {"k": (1, 2)}}
    model = bl.EquationModel("x' = u - x^3", operating_point={"x": "k"}, **keys)
    proof = reloaded(bl.prove(model, 1, rates={"k": 2}), tmp_path)
    assert "The linearised loop is proved stable while k changes by up to 2" in words(proof)
    assert bl.verify(proof)
    bl.save_gain(proof.controller, path := tmp_path / "law.h")
    for text in words(proof), path.read_text().replace("\n *", ""):
        assert "Nothing is proved of how far the plant lags" in text


@pytest.mark.slow
@pytest.mark.skipif(not COMPILER, reason="there is no C compiler")
def test_a_compiled_table_keeps_its_lane_from_3_to_35_metres_a_second(tmp_path):
    lane = bl.load_model(MODELS / "lane.toml")
    fleet = bl.sample(lane, 30, rng=0).scheduled("v", breakpoints=[3, 8.6, 15, 23, 35])
    proof = bl.prove(lane.shaped_like(fleet.requiring(min_phase_margin=30)), rates={"v": 5})
    assert (proof.verdict, proof.rates_proved) == ("proved", {"v": 5})
    step, reset = compiled(tmp_path, proof.controller)
    speeds = np.minimum(3 + 5 * 0.02 * np.arange(1000), 35)
    for others in {"m": 1300, "mu": 1.1}, {"m": 1900, "mu": 0.7}:
        reset()
        x = [np.array([1.0, 0, 0, 0, 0])]
        for v in speeds[:-1]:
            car = lane.task({"v": v, **others})
            x.append(car.A[:5, :5] @ x[-1] + car.B[:5] @ step(x[-1][[0, 1, 3]], values=v))
        path = {"v": speeds, **others}
        [states], _ = bl.simulate(proof.model, proof.controller, x[0], 1000, parameters=path)
        np.testing.assert_allclose(x, states[:, :5], atol=1e-10)
        assert np.abs(x)[:, 0].max() <= 1
        assert np.abs(x)[-100:, 0].max() < 0.01


def test_a_saved_proof_is_whole(tmp_path):
    proof, loaded = limits(), reloaded(limits(), tmp_path)
    assert json.loads((tmp_path / "proof.json").read_text())["format_version"] == 4
    assert (loaded.rates_proved, loaded.rates_refuted) == (proof.rates_proved, proof.rates_refuted)
    assert str(loaded) == str(proof)
    assert bl.verify(loaded)


def test_the_pinned_file_verifies():
    proof = bl.load_proof(ROOT / "tests" / "data" / "proof-rates-v4.json")
    assert 0.24 < proof.rates_proved["p"] < 0.25 < proof.rates_refuted["p"]
    assert bl.verify(proof)


def claim_more(saved):
    saved["rates"]["certificate"]["rates"]["p"] = saved["rates_proved"]["p"] = 0.251


def certificate(saved):
    return saved["rates"]["certificate"]


@pytest.mark.parametrize(
    ("edit", "failure"),
    [
        (claim_more, "for the rates does not prove them"),
        (lambda saved: saved["rates_proved"].update(p=0.3), "rates_proved is not that"),
        (lambda saved: saved["rates_refuted"].update(p=0.1), "rates_refuted is not that"),
        (lambda saved: saved["rates"]["asked"].update(p=0.3), "verdict is not that"),
        (lambda saved: saved["rates"].update(certificate=None), "verdict is not that"),
        (lambda saved: saved.pop("rates"), "rates_proved is not that"),
        (lambda saved: certificate(saved)["boxes"].pop(), "do not cover"),
        (lambda saved: certificate(saved)["coefficients"].reverse(), "for the rates"),
        (lambda saved: saved["rates"]["unstable_path"].update(p=[0.4, 0.6]), "does not grow"),
        (lambda saved: saved["rates"]["unstable_path"].update(p=[-1, 1]), "leaves the range"),
    ],
)
def test_verify_finds_an_edit(edit, failure, tmp_path):
    assert failure in " ".join(bl.verify(reloaded(limits(), tmp_path, edit)).failures)


@pytest.mark.parametrize(
    "edit",
    [
        lambda saved: certificate(saved).update(powers=[]),
        lambda saved: certificate(saved)["powers"][1].__setitem__(0, -1),
        lambda saved: certificate(saved)["coefficients"].pop(),
        lambda saved: certificate(saved)["rates"].update(p=-1),
        lambda saved: saved["rates"].update(asked={"q": 1}),
        lambda saved: saved["rates"].update(asked={}),
        lambda saved: saved["rates"].update(unstable_path={"p": []}),
    ],
)
def test_a_malformed_file_is_refused(edit, tmp_path):
    with pytest.raises(bl.BisimLQRError):
        reloaded(limits(), tmp_path, edit)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"pp": 1}, "'pp', which is no parameter with a range"),
        ({"p": -1}, "The rate of 'p' must be"),
        ({"p": np.nan}, "The rate of 'p' must be"),
        ({"p": np.ones(2)}, "The rate of 'p' must be"),
        ("p", "must be a mapping"),
    ],
)
def test_bad_rates_are_named(rates, message):
    with pytest.raises(bl.InvalidOptionError, match=message):
        bl.prove(seesaw(), ZERO, rates=rates)


def scheduled():
    model = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (1, 2)}, dt=0.1)
    return model.shaped_like(bl.TaskSet([model.task({"a": a}) for a in (1, 2)]).scheduled("a"))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("rates", "verdict", "header"),
    [
        (None, "taken as constant. To find how fast they may change, add --max-rate a.", "No rate"),
        ({"a": 2}, "by up to 2 per unit of time.", "while a changes by up to 2 per unit of time"),
        ({"a": None}, "a changes at any rate.", "stable while a changes at any rate"),
    ],
)
def test_the_verdict_and_the_header_state_the_rate(rates, verdict, header, tmp_path):
    proof = bl.prove(scheduled(), [1.2, 0.5], rates=rates)
    assert verdict in words(proof)
    bl.save_gain(proof.controller, path := tmp_path / "law.h")
    assert header in path.read_text().replace("\n *", "")
    # The proof says nothing of other plants.
    bl.save_gain(proof.controller, path, tasks=bl.sample(scheduled(), 3, rng=0))
    assert "No rate" in path.read_text()


@pytest.mark.sweep
@pytest.mark.parametrize(("ramp", "outrun"), [(None, True), (3, True), (2, False)])
def test_the_header_says_if_a_set_point_can_outrun_the_proved_rate(ramp, outrun, tmp_path):
    about = {"operating_point": {"x": "a"}, "ranges": {"a": (1, 2)}, "dt": 0.1}
    model = bl.EquationModel("x' = u - x^2", input_names=["u"], **about)
    tasks = bl.TaskSet(model.task({"a": a}) for a in (1, 2)).scheduled("a").tracking("x", rate=ramp)
    proof = bl.prove(model.shaped_like(tasks), [1, 0.1], rates={"a": 2})
    bl.save_gain(proof.controller, path := tmp_path / "law.h")
    assert ("keeps r[0], which is a, to" in path.read_text().replace("\n *", "")) == outrun


@pytest.mark.slow
def test_the_pictures_show_the_gains_and_the_growth(tmp_path):
    [view] = plot_schedule(bl.prove(scheduled(), [1.2, 0.5]).controller)
    a, gain = view.lines[0].get_data()
    np.testing.assert_allclose(gain, a - 0.3)
    proof = bl.prove(seesaw(), ZERO, rates={"p": 0.4})
    above, below = plot_unstable_path(proof)
    p = proof.unstable_path["p"]
    np.testing.assert_array_equal(above.lines[0].get_ydata()[: len(p)], p)
    x = np.abs([line.get_ydata() for line in below.lines]).max(axis=0)
    np.testing.assert_allclose(x[len(p) :], growth(proof, {"p": p}) * x[: -len(p)], atol=1e-12)
    write_html(proof, path := tmp_path / "page.html")
    assert "A path on which the loop grows" in path.read_text("utf-8")


def test_a_slow_growth_is_drawn_early_and_late():
    proof = bl.prove(seesaw(), ZERO, rates={"p": 0.253})
    *_, early, late = plot_unstable_path(proof)
    (_, x), (steps, y) = early.lines[0].get_data(), late.lines[0].get_data()
    factor = growth(proof, proof.unstable_path) ** (steps[0] / len(proof.unstable_path["p"]))
    np.testing.assert_allclose(np.abs(y), factor * np.abs(x), atol=1e-9)
    assert 4 <= factor < 4.5


@pytest.mark.slow
def test_the_page_names_a_table_s_columns_by_their_signals(tmp_path):
    model = bl.FormulaModel("a", 1, 1, 1, ranges={"a": (1, 2)}, state_names=["level"])
    fleet = bl.TaskSet([model.task({"a": a}) for a in (1, 2)]).scheduled("a", breakpoints=[1, 2])
    write_html(bl.prove(model.shaped_like(fleet), [1, 2]), path := tmp_path / "page.html")
    assert path.read_text("utf-8").count("<small>level</small>") == 2


def test_simulate_follows_a_path_with_the_scheduled_gain():
    a = np.array([1, 2, 1.5])
    x, u = bl.simulate(scheduled(), [1.2, 0.4], 2, 7, parameters={"a": a})
    K = np.resize(1.2 + 0.4 * (2 * a - 3), 7)
    np.testing.assert_allclose(x[0, :, 0], np.cumprod([2, *(np.resize(a, 7) - K)[:-1]]))
    np.testing.assert_allclose(u[0, :, 0], -K * x[0, :, 0])


def test_a_constant_path_is_the_plant_itself():
    model = bl.FormulaModel(
        [[0.9, "a"], [0, "b"]], [0, 1], 1, 1, ranges={"a": (0.2, 0.2), "b": (1, 1)}
    )
    tasks = bl.sample(model, 1, rng=0).with_integrators("x1").with_delay(1).tracking("x1")
    tasks = tasks.with_saturation(0.5).with_noise(0.1)
    K, options = bl.optimize(tasks).gain, {"set_points": 1, "rng": 3}
    along = bl.simulate(model.shaped_like(tasks), K, [4, 0], 30, parameters={"a": 0.2}, **options)
    for ours, plain in zip(along, bl.simulate(tasks, K, [4, 0], 30, **options), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-9)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (None, "A path needs"),
        ({"a": [0, 1]}, "also needs 'b'"),
        ({"a": [0, 1], "b": [0, 1, 0]}, "lists of one length"),
        ({"a": [], "b": 0}, "a"),
        ({"a": np.nan, "b": 0}, "The path of 'a'"),
    ],
)
def test_a_bad_path_is_named(parameters, message):
    with pytest.raises(bl.BisimLQRError, match=message):
        bl.simulate(seesaw("a*b", a=(0, 1), b=(0, 1)), ZERO, [1, 0], 5, parameters=parameters)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variable", "degree", "proved", "refuted"),
    [
        ("bicycle", "v", 2, 3.3, 3.85),
        ("swing", "length", 1, 0.415, 0.59),
        ("car", "speed", 2, np.inf, None),
    ],
)
def test_the_reference_rates(name, variable, degree, proved, refuted):
    model = bl.load_model(MODELS / "swing.toml") if name == "swing" else formula_model(name)[0]
    fleet = bl.sample(model, 9, rng=0).scheduled(variable, degree, ranges=[model.ranges[variable]])
    proof = bl.prove(model.shaped_like(fleet), rates={variable: None})
    assert proof.rates_proved[variable] >= proved
    assert bl.verify(proof)
    if refuted:
        assert proof.rates_refuted[variable] <= refuted
        assert growth(proof, proof.unstable_path) > 1


@pytest.mark.slow
@pytest.mark.parametrize(("order", "pole"), [(3, 0.999), (4, 0.99)])
def test_rounding_refutes_nothing(order, pole, tmp_path):
    """The loop is one stable companion matrix, whose computed powers grow."""
    A = np.eye(order, k=1)
    A[-1] = -np.poly([pole] * order)[:0:-1]
    model = bl.FormulaModel(A.tolist(), [0] * (order - 1) + ["b"], 1, 1, ranges={"b": (1, 2)})
    proof = bl.prove(model, np.zeros((1, order)), rates={"b": 0.1}, max_boxes=4)
    assert proof.verdict != "refuted"
    path = {"b": [1.5] * 4096}
    edited = reloaded(proof, tmp_path, lambda saved: saved["rates"].update(unstable_path=path))
    assert "does not grow" in " ".join(bl.verify(edited).failures)


def test_a_sampled_plant_is_proved_only_for_parameters_that_are_held(tmp_path):
    """A spring whose stiffness switches each quarter of a swing grows between two samples."""
    A, ranges = [[0, 1], ["-k", -0.1]], {"k": (0.7, 1.3)}
    model = bl.FormulaModel(A, [0, 1], 1, 1, ranges=ranges, dt=20, continuous=True)
    soft, stiff = (expm(np.array([[0, 1], [-k, -0.1]]) * np.pi / 2 / k**0.5) for k in ranges["k"])
    assert np.abs(np.linalg.eigvals(soft @ stiff)).max() > 1.1
    proof = bl.prove(model, ZERO, rates={"k": np.inf}, tolerance=1)
    assert "at any rate. Each parameter is taken as held from one sample" in words(proof)
    bl.save_gain(proof.controller, path := tmp_path / "law.h")
    assert "taken as held during a step" in path.read_text().replace("\n *", "")


def test_a_path_may_not_move_a_constant(tmp_path):
    proof = bl.prove(seesaw("(p + q)", p=(0, 0.01), q=(0, 0.99)), ZERO, rates={"p": None})
    assert proof.rates_proved == {"p": np.inf}

    def edit(saved):
        saved["rates"]["unstable_path"] = {"p": [0, 0], "q": [0, 0.99]}
        saved["rates_refuted"] = {"p": 0.0}

    assert "taken as constant" in " ".join(bl.verify(reloaded(proof, tmp_path, edit)).failures)
