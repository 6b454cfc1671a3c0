"""Random plants, and the controllers that can be built around them."""

import itertools

import numpy as np

import bisimlqr as bl

FEATURES = ("sensors", "integrators", "delay", "schedule", "mask", "groups")
COMBINATIONS = [
    set(some) for k in range(len(FEATURES) + 1) for some in itertools.combinations(FEATURES, k)
]
VALUES = {"speed": [1.0, 2, 4, 7], "load": [3.0, 1, 2, 5]}


def random_plants(rng, *, outputs=False):
    """Four stable plants with 5 states, 2 inputs and perhaps 3 outputs, one of them a state."""
    A, B = rng.standard_normal((5, 5)), rng.standard_normal((5, 2))
    C = np.vstack([rng.standard_normal((2, 5)), np.eye(5)[3]])
    names = {"state_names": list("abcde"), "input_names": ["left", "right"]}
    names |= {"C": C, "output_names": ["flow", "level", "probe"]} if outputs else {}
    members = []
    for _ in range(4):
        own = A + 0.05 * rng.standard_normal(A.shape)
        own *= 0.8 / abs(np.linalg.eigvals(own)).max()
        members.append(bl.Task(own, B + 0.05 * rng.standard_normal(B.shape), 1, 1, dt=0.1, **names))
    return bl.TaskSet(members)


def random_design(features, seed):
    """Plain plants, each one's delay, the shaped fleet, and a small gain or one for each task."""
    rng = np.random.default_rng(seed)
    outputs = "sensors" in features and seed % 2
    tasks = plants = random_plants(rng, outputs=outputs)
    delays = np.zeros(4, int)
    if "sensors" in features and not outputs:
        tasks = tasks.measuring("d,a,b")
    for step in rng.permutation(["integrators", "delay", "schedule", "mask"]):
        if step not in features:
            continue
        if step == "integrators":
            chosen = [["level", "d"], ["e", "flow"]][rng.integers(2)] if outputs else ["e", "a"]
            tasks = tasks.with_integrators(chosen, [1, 2])
        elif step == "delay":
            delays = np.array([[2, 2, 2, 2], [3, 0, 1, 3]][rng.integers(2)])
            tasks = tasks.with_delay(delays)
        elif step == "schedule":
            tasks = tasks.scheduled(VALUES)
        else:
            mask = rng.uniform(size=tasks.mask.shape) < 0.7
            tasks = tasks.masked(mask)
    shape = (4, *tasks.mask.shape) if "groups" in features else tasks.mask.shape
    return plants, delays, tasks, 0.05 * rng.standard_normal(shape) * tasks.mask


def sensor_rows(plant, names):
    """The matrix from a plant's state to the signals with these names."""
    rows = dict(zip(plant.state_names, np.eye(plant.n_states), strict=True))
    rows |= dict(zip(plant.output_names, plant.C, strict=True))
    return np.array([rows[name] for name in names])


def arguments_for(controller, k):
    """The values and the group with which a controller serves task k."""
    values = [column[k] for column in VALUES.values()] if controller.schedule else None
    return values, 0 if controller.labels is None else int(controller.labels[k])


def running_design(seed, limits=("-0.3:0.1", 0.2)):
    """As `random_design`, with set points, limits and perhaps own states that are unstable."""
    rng = np.random.default_rng(seed)
    features = {name for name in FEATURES if name != "mask" and rng.uniform() < 0.6}
    plants, delays, tasks, _ = random_design(features, seed)
    order = seed % 3
    tasks = tasks.with_order(order).tracking("e,b").with_saturation(limits)
    K = 0.1 * rng.standard_normal((4 if "groups" in features else 1, *tasks.mask.shape))
    width = tasks.n_outputs // (3 if tasks.schedule else 1)
    K[..., width:] /= 10
    K[:, 2:, width - order : width] -= 1.4 * np.eye(order)
    # No stabilising gain lets a state that does not die away vanish from the inputs.
    summed = [k for k, name in enumerate(tasks.output_names) if name.startswith("int(")]
    K[:, :2, summed] += 0.7 * np.eye(2, len(summed))
    K[:, :2, width - order : width] += 0.3 * np.eye(2, order)
    return plants, delays, tasks, K if "groups" in features else K[0]
