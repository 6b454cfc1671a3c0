"""A requirement."""

import attrs
import numpy as np

import bisimlqr as bl


@attrs.frozen(kw_only=True)
class InputRms(bl.Requirement):
    """No input's RMS value is above `limit`, under noise with the covariance sigma0.

    Input i has the variance gΣgᵀ, with g the row i of G = KC. Its gradient in G is
    2(eᵢg − BᵀXF)Σ, where X = gᵀg + FᵀXF.
    """

    limit: float = attrs.field(default=1.0, validator=attrs.validators.gt(0))

    def constraints(self, point: bl.Evaluation) -> tuple[bl.Array, list[int], bl.Array]:
        tasks, F, sigma = point.tasks, point.F, point.sigma
        if tasks.noise.any():
            raise bl.InvalidOptionError("input-rms does not count noise on the sensors.")
        G, values, gradients = point.gain @ tasks.C, [], []
        m = len(tasks.controller(point.gain).actuator_names)  # any further rows set its own states
        for row in np.eye(m, tasks.n_inputs)[:, None]:
            g = row @ G / self.limit
            X = point.lyapunov.solve(F.mT, g.mT @ g)
            values.append((g @ sigma @ g.mT).ravel() - 1)
            gradients.append(2 * (row.T @ g / self.limit - tasks.B.mT @ X @ F) @ sigma @ tasks.C.mT)
        places = list(range(len(tasks))) * m
        return np.concatenate(values), places, np.concatenate(gradients)
