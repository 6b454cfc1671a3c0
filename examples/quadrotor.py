"""A planar quadrotor that carries one of several payloads, from the physics to a report.

With rotor thrusts f₁ and f₂ at an arm's length l from the centre,

    m·ẍ = −(f₁ + f₂)·sin θ,    m·z̈ = (f₁ + f₂)·cos θ − m·g,    J·θ̈ = l·(f₁ − f₂).

Near hover the inputs are the changes of thrust from m·g/2. A payload is a point mass fixed below
the centre, which adds to the mass and, by the parallel-axis theorem, to the inertia.
"""

import matplotlib.pyplot as plt
import numpy as np

import bisimlqr as bl

GRAVITY, MASS, INERTIA, ARM = 9.81, 0.8, 0.008, 0.17  # SI units, without a payload
DROP = 0.12  # from the frame's centre to the payload


def quadrotor(payload: float) -> bl.Task:
    """The state is (x, z, θ) and their rates, sampled at 50 Hz."""
    mass = MASS + payload
    inertia = INERTIA + MASS * payload / mass * DROP**2
    A = np.eye(6, k=3)
    A[3, 2] = -GRAVITY
    B = np.zeros((6, 2))
    B[4] = 1 / mass
    B[5] = ARM / inertia, -ARM / inertia
    Q = [10, 10, 1, 1, 1, 0.1]
    return bl.Task.from_continuous(A, B, Q, 0.1, dt=0.02, name=f"{payload:g} kg")


if __name__ == "__main__":
    payloads = 0, 0.25, 0.5, 1, 2, 3
    tasks = bl.TaskSet(map(quadrotor, payloads), description="A planar quadrotor with six payloads")
    analysis = bl.analyze(tasks)
    print(analysis, end="\n\n")
    path = bl.partition_path(tasks, max_loss=0.1)
    print(path[-1], end="\n\n")
    print(bl.validate(quadrotor, analysis.gain, ranges={"payload": (0, 5)}, rng=0))
    bl.report.write_html(analysis, "quadrotor.html")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    bl.report.plot_poles(analysis, ax=left)
    bl.report.plot_partitions(path, ax=right)
    figure.savefig("quadrotor.png")
