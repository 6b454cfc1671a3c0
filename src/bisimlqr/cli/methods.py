"""The options that choose implementations, and reach them."""

import dataclasses
import json
import re
from typing import Annotated, Any

from cyclopts import Group, Parameter

from bisimlqr._support.text import listing, quote
from bisimlqr.analysis.analyze import DEFAULT_MEASURES
from bisimlqr.bisim.backends.base import Backend
from bisimlqr.bisim.base import BisimSolver
from bisimlqr.cli.parsing import OptionalWhole, parse_matrix
from bisimlqr.errors import InvalidOptionError
from bisimlqr.lyapunov.base import LyapunovSolver
from bisimlqr.measures.base import HeterogeneityMeasure
from bisimlqr.optimizers.base import Optimizer
from bisimlqr.registry import available, create, lookup, name_of, option_defaults

_SHORTCUTS = {
    "step_size": "It belongs to --optimizer policy-gradient.",
    "max_steps": "It belongs to an optimiser.",
    "solver": "It belongs to --measure bisimulation.",
    "backend": "It belongs to the solver of --measure bisimulation.",
    "margin": "It belongs to the solver of --measure bisimulation.",
}


@Parameter(name="*", group=Group("Methods (see bisimlqr list)", sort_key=4))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Methods:
    """Which implementations to use.

    Parameters
    ----------
    optimizer
        newton (least mean cost, the default), minimax (least worst ratio) or policy-gradient.
    step_size
        The fixed step of policy-gradient.
    max_steps
        The most steps that the optimiser may take.
    starts
        Keep the best of so many starts. The default follows from the size of the fleet.
    measure
        A heterogeneity measure; repeat it for several. The default is exact, envelope,
        bisimulation and baseline, less any that would take over about 30 s.
    solver
        For bisimulation: closed-form-sdp (the default), joint-sdp or direct-socp.
    backend
        For that solver: native, clarabel, scs, mosek, or a plugin's.
    margin
        For that solver: how far its rate stays below the largest, as a share.
    lyapunov
        The Lyapunov solver.
    option
        NAME.OPTION=VALUE for any of these methods, such as envelope.max_horizon=1024. An array
        is typed as 1,1,10.
    """

    optimizer: str | None = None
    step_size: float | None = None
    max_steps: OptionalWhole = None
    starts: OptionalWhole = None
    measure: Annotated[list[str] | None, Parameter(consume_multiple=False)] = None
    solver: str | None = None
    backend: str | None = None
    margin: float | None = None
    lyapunov: str = "auto"
    option: Annotated[list[str] | None, Parameter(consume_multiple=False)] = None

    def create(self) -> tuple[Optimizer, list[HeterogeneityMeasure], LyapunovSolver]:
        """The chosen implementations. An option that none of them takes is an error."""
        given = {key: value for key in _SHORTCUTS if (value := getattr(self, key)) is not None}
        addressed = _addressed(self.option or [])
        used: set[str] = set()
        made: list[str] = []

        def make(interface: Any, name: str) -> Any:
            takes = option_defaults(lookup(interface, name))
            options = {key: given[key] for key in given.keys() & takes.keys()}
            used.update(options)
            made.append(name)
            options |= {
                key: _typed(key, value, takes.get(key))
                for key, value in addressed.get(name, {}).items()
            }
            if interface is BisimSolver and (backend := options.get("backend")) in addressed:
                options["backend"] = make(Backend, backend)
            solver = options.get("solver", takes.get("solver"))
            if interface is HeterogeneityMeasure and _is_bisim_solver(takes.get("solver")):
                options["solver"] = make(BisimSolver, _name(solver))
            return create(interface, name, **options)

        names = ",".join(self.measure or DEFAULT_MEASURES).split(",")
        chosen = (
            make(Optimizer, self.optimizer or "newton"),
            [make(HeterogeneityMeasure, name.strip()) for name in names],
            make(LyapunovSolver, self.lyapunov),
        )
        for key in given.keys() - used:
            raise InvalidOptionError(f"Nothing in use takes {flag(key)}. {_SHORTCUTS[key]}")
        for name in addressed.keys() - set(made):
            raise InvalidOptionError(
                f"--option names {quote(name)}, but this run uses {listing(made, most=20)}. "
                "A model's options go in the task file, under options."
            )
        return chosen


def flag(key: str) -> str:
    """An option as it is typed."""
    return "--" + key.replace("_", "-")


def _name(choice: object) -> str:
    return name_of(choice) if isinstance(choice, BisimSolver) else str(choice)


def _is_bisim_solver(default: object) -> bool:
    """A plugin's option ``solver`` may mean something else; its default tells."""
    return isinstance(default, BisimSolver) or (
        isinstance(default, str) and default in available(BisimSolver)
    )


def _typed(key: str, value: Any, default: Any) -> Any:
    """A list of numbers is an array, unless the option is one of text."""
    listed = isinstance(value, str) and re.fullmatch(r"\[?[-+\d.eE]+([,;\s]+[-+\d.eE]+)+\]?", value)
    return parse_matrix(key, value) if listed and not isinstance(default, str) else value


def _addressed(settings: list[str]) -> dict[str, dict[str, Any]]:
    options: dict[str, dict[str, Any]] = {}
    for setting in settings:
        address, equals, text = setting.partition("=")
        name, _, key = address.rpartition(".")
        if not (name and key and equals):
            raise InvalidOptionError(f"--option must be NAME.OPTION=VALUE, not {quote(setting)}.")
        try:
            value = json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
        except ValueError:
            value = text
        options.setdefault(name, {})[key.replace("-", "_")] = value
    return options
