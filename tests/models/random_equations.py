"""Random nonlinear models, each with the same equations in SymPy."""

from types import SimpleNamespace

import numpy as np
import sympy

import bisimlqr as bl

SHAPES = [
    "sin({})",
    "cos(2*{})",
    "tanh({})",
    "atan({})",
    "exp(-{}**2)",
    "sqrt(1 + {}**2)",
    "log(2 + {}**2)",
    "tan(sin({})/2)",
    "1/(1 + {}**2)",
    "(2 + sin({}))**(p0/2)",
]


def random_model(seed):
    """M(x)·ẋ = f(x, u) with 2 to 4 states in units from 1e-4 to 1e4, and no closed form."""
    rng = np.random.default_rng(seed)
    n, m, n_parameters = rng.integers(2, 5), rng.integers(1, 3), rng.integers(1, 4)
    names = [f"s{k}" for k in range(n)] + [f"v{k}" for k in range(m)]
    powers = rng.integers(-4, 5, n + m)
    plain = [f"({name}/10**({power}))" for name, power in zip(names, powers, strict=True)]
    ranges = {f"p{k}": (0.5, 0.5 + rng.uniform(0.2, 1.5)) for k in range(n_parameters)}

    def term(signals=n + m):
        shape = rng.choice(SHAPES).format(plain[rng.integers(signals)])
        return f"({rng.integers(-9, 10) or 1}/32)*{rng.choice(list(ranges))}*{shape}"

    f = [
        f"{term()} + {term()} - (1 + {plain[k]}**2)*{plain[k]} + {plain[n + k % m]}"
        for k in range(n)
    ]
    M = [[f"({3 * (i == j)} + {term(n)})/10**({powers[j]})" for j in range(n)] for i in range(n)]
    h = {f"out{k}": f"{plain[k]} + {term(n)}" for k in range(n - 1)}
    # Each input is given, or else the state that it drives.
    chosen = [k + n * rng.integers(2) for k in range(m)]
    given = {names[k]: f"{rng.choice(list(ranges))}*10**({powers[k]})" for k in chosen}
    left = (" + ".join(f"{mass}*{names[j]}'" for j, mass in enumerate(row)) for row in M)
    model = bl.EquationModel(
        [f"{one} = {other}" for one, other in zip(left, f, strict=True)],
        input_names=names[n:],
        outputs=h,
        operating_point=given,
        ranges=ranges,
        dt=0.1,
    )
    exact = SimpleNamespace(
        M=sympy.Matrix(M),
        f=sympy.Matrix(f),
        h=sympy.Matrix(list(h.values())),
        given={sympy.Symbol(name): sympy.sympify(text) for name, text in given.items()},
        signals=sympy.symbols(names),
        parameters=sympy.symbols(list(ranges)),
        units=10.0**powers,
    )
    return model, exact
