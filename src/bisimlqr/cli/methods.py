"""The options that choose implementations and configure them."""

import dataclasses
import json
import re
from typing import Annotated, Any, NamedTuple

import attrs
from cyclopts import Group, Parameter

from bisimlqr._support.text import listing, quote
from bisimlqr.analysis.analyze import DEFAULT_MEASURES
from bisimlqr.analysis.result import Analysis
from bisimlqr.bisim.backends.base import Backend
from bisimlqr.bisim.base import BisimSolver
from bisimlqr.cli.parsing import OptionalWhole, parse_matrix
from bisimlqr.errors import InvalidOptionError
from bisimlqr.files.fleets.settings import flag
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


class _Choice(NamedTuple):
    """An implementation, and the flags that set its options, or its solver's or backend's."""

    method: Any
    flags: list[str]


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
        bisimulation and baseline, less any that would take over about 30 s, or 3 s in all if the
        result is only printed.
    solver
        For bisimulation: closed-form-sdp (the default), joint-sdp or direct-socp.
    backend
        For that solver: native, clarabel, scs, mosek, or a plugin's.
    margin
        For that solver: how far its rate stays below the largest, as a share. It is no
        stability margin.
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

    @property
    def concern_measures(self) -> bool:
        """Whether the user asked for a measure, or set an option that may be one's."""
        return bool(self.measure or self.solver or self.backend or self.margin or self.option)

    def create(self) -> tuple[Optimizer, list[HeterogeneityMeasure], LyapunovSolver]:
        """The chosen implementations. An option that none of them takes is an error."""
        optimizer, *measures, lyapunov = chosen = self._create_all()
        taken = {option for _, options in chosen for option in options}
        for key, owner in _SHORTCUTS.items():
            if getattr(self, key) is not None and flag(key) not in taken:
                raise InvalidOptionError(f"Nothing in use takes {flag(key)}. {owner}")
        for name in addressed(self.option or []):
            if f"--option {name}" not in taken:
                in_use = listing([name_of(method) for method, _ in chosen], most=20)
                raise InvalidOptionError(
                    f"--option names {quote(name)}, but this run uses {in_use}. "
                    "A model's options go in the task file, under options."
                )
        return optimizer.method, [measure.method for measure in measures], lyapunov.method

    def with_notes_on_unused(self, analysis: Analysis) -> Analysis:
        """The analysis, with a note on each option that only reached methods that did not run."""
        optimizer, *measures, _ = self._create_all()
        idle = [one for one in measures if name_of(one.method) not in analysis.heterogeneity]
        if analysis.trajectory is None:
            idle.append(optimizer)
        used = {option for one in measures if one not in idle for option in one.flags}
        notes = list(analysis.notes)
        for method, options in idle:
            for option in (option for option in options if option not in used):
                note = f"{option} has no effect here, since {quote(name_of(method))} did not run."
                if option == "--margin":
                    note += " It sets the rate of a certificate, and is no stability margin."
                notes.append(note)
        return attrs.evolve(analysis, notes=tuple(notes))

    def _create_all(self) -> list[_Choice]:
        """The optimiser, the measures and the Lyapunov solver."""
        names = ",".join(self.measure or DEFAULT_MEASURES).split(",")
        return [
            self._create_one(Optimizer, self.optimizer or "newton"),
            *(self._create_one(HeterogeneityMeasure, name.strip()) for name in names),
            self._create_one(LyapunovSolver, self.lyapunov),
        ]

    def _create_one(self, interface: Any, name: str) -> _Choice:
        takes, given = option_defaults(lookup(interface, name)), addressed(self.option or [])
        shortcuts = {key: getattr(self, key) for key in _SHORTCUTS if key in takes}
        options = {key: value for key, value in shortcuts.items() if value is not None}
        flags = [flag(key) for key in options]
        if name in given:
            flags.append(f"--option {name}")
            for key, value in given[name].items():
                options[key] = typed_option(key, value, takes.get(key))
        inner: list[str] = []
        if interface is BisimSolver and options.get("backend") in given:
            options["backend"], inner = self._create_one(Backend, options["backend"])
        if interface is HeterogeneityMeasure and _is_bisim_solver(takes.get("solver")):
            choice = options.get("solver", takes["solver"])
            solver = name_of(choice) if isinstance(choice, BisimSolver) else str(choice)
            options["solver"], inner = self._create_one(BisimSolver, solver)
        return _Choice(create(interface, name, **options), flags + inner)


def _is_bisim_solver(default: object) -> bool:
    """A plugin's option ``solver`` may mean something else; its default tells."""
    return isinstance(default, BisimSolver) or (
        isinstance(default, str) and default in available(BisimSolver)
    )


def typed_option(key: str, value: Any, default: Any) -> Any:
    """A list of numbers is an array, unless the option is one of text."""
    listed = isinstance(value, str) and re.fullmatch(r"\[?[-+\d.eE]+([,;\s]+[-+\d.eE]+)+\]?", value)
    return parse_matrix(key, value) if listed and not isinstance(default, str) else value


def addressed(settings: list[str]) -> dict[str, dict[str, Any]]:
    """Settings of the form NAME.OPTION=VALUE, as the options under each name."""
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
