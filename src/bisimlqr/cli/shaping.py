"""The options that say what controller can be built."""

import dataclasses
import re
from typing import Annotated, Any

import numpy as np
from cyclopts import Group, Parameter

from bisimlqr.cli.methods import addressed, typed_option
from bisimlqr.cli.parsing import OptionalWhole, parse_matrix, whole_number
from bisimlqr.errors import InvalidOptionError

_REQUIRED = Parameter(group=Group("Requirements", sort_key=3.7))
_Limit = Annotated[float | None, _REQUIRED]
_LimitText = Annotated[str | None, _REQUIRED, Parameter(allow_leading_hyphen=True)]


@Parameter(name="*", group=Group("Controller (applied in this order)", sort_key=3.5))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Shaping:
    """How to shape the tasks.

    Parameters
    ----------
    state_limits
        The largest acceptable value of each state, as 0.3,1,inf or as pos=0.3,vel=1. By Bryson's
        rule they set Q and sigma0.
    input_limits
        The same for the inputs, which set R.
    measured
        The gain sees only these states: names and spans, such as speed,x2:x4.
    integrate
        Add an integrator on each of these states or outputs.
    integrator_Q
        The weight on the integrators. The default is 1.
    delay
        Each input acts this many steps late: one number, one for each task, or the word file for
        the delays of a MATLAB file's ss objects.
    schedule
        Make the gain depend on these: one number for each task, such as 5,15,30 or 1:10; or
        the names of parameters, of keys of each task, or of variables of the file.
    degree
        Of the schedule's polynomial. The default is 1.
    breakpoints
        Make the schedule a table, with a gain at each of these values, such as 1,4,10; or give a
        count, to have them placed. For several variables, as in v=1,4,10,mass=3.
    hold
        Beyond its range, the schedule keeps the gain of the nearest end.
    mask
        Keep the gain at 0 wherever this matrix is 0, as in "1 1 0; 0 1 1".
    noise
        The standard deviation of each sensor's noise in one sample, as 0.01,0.5 or as gyro=0.01.
        sigma0 is then the covariance of the process noise.
    order
        Give the controller this many states of its own, as an observer or a filter has.
    track
        Give these states or outputs set points.
    set_point_rate
        Ramp each set point at so much per unit of time, as 0.5 or as angle=0.5.
    set_point_weight
        The share of the feedforward for each tracked signal, as 0.6 or as angle=0.6. The default,
        auto, is the largest up to 1 at which no plant's step overshoots by 2%.
    saturate
        Clip the inputs, with anti-windup: 12 for -12 to 12, or 0:5, or 12,0:5, or valve=0:5.
    max_input_rate
        The most that each input may change per unit of time, as 100 or as valve=100.
    feedforward
        Measured parameters that move the operating point, such as a road's curvature.
    anti_windup
        While an input clips, hold (the default) stops the integrators, and reset takes the clipped
        part out of them.
    min_phase_margin
        Every task must have this phase margin, in degrees, as assess shows it.
    min_gain_margin
        Every task must have this gain margin, as a factor.
    min_damping
        Every pole must have this damping ratio.
    max_time_constant
        No pole may have a longer time constant, in the model's time unit (such as seconds).
    max_overshoot
        After an unclipped step of each set point, in per cent.
    max_undershoot
        How far the signal may go the wrong way after such a step, in per cent.
    max_settling_time
        After such a step, until the signal stays within 2% of the set point.
    min_bandwidth
        From each set point to its signal: in radians per unit of time, or as 4Hz.
    max_sensitivity
        The limit on S at the plant's input: a factor, or as 6dB, or corners on a Bode plot such as
        "0.02:0.01, 2.4:1.2, inf:1.2".
    max_complementary
        The same for T = I - S, such as "200Hz:-25dB, inf:-25dB".
    require
        A requirement from bisimlqr list, as NAME or NAME:OPTION=VALUE. Repeat it for several.
    """

    state_limits: str | None = None
    input_limits: str | None = None
    measured: str | None = None
    integrate: str | None = None
    integrator_Q: Annotated[str | None, Parameter(name=("--integrator-Q", "--integrator-q"))] = None
    delay: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    schedule: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    degree: OptionalWhole = None
    breakpoints: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    hold: bool | None = None
    mask: str | None = None
    noise: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    order: OptionalWhole = None
    track: str | None = None
    set_point_rate: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    set_point_weight: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    saturate: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    max_input_rate: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    feedforward: str | None = None
    anti_windup: str | None = None
    min_phase_margin: _Limit = None
    min_gain_margin: _Limit = None
    min_damping: _Limit = None
    max_time_constant: _Limit = None
    max_overshoot: _LimitText = None
    max_undershoot: _LimitText = None
    max_settling_time: _Limit = None
    min_bandwidth: _LimitText = None
    max_sensitivity: _LimitText = None
    max_complementary: _LimitText = None
    require: Annotated[list[str] | None, _REQUIRED, Parameter(consume_multiple=False)] = None

    def settings(self) -> dict[str, Any]:
        """Those that were given, as a task file would give them."""
        given = {key: value for key, value in dataclasses.asdict(self).items() if value is not None}
        for key in given.keys() & {
            "state_limits",
            "input_limits",
            "noise",
            "set_point_rate",
            "max_input_rate",
        }:
            given[key] = _limits(f"--{key.replace('_', '-')}", given[key])
        for key in given.keys() & {"integrator_Q", "mask"}:
            given[key] = parse_matrix(f"--{key.replace('_', '-')}", given[key])
        if self.delay not in (None, "file"):
            steps = [
                whole_number("--delay", word)
                for word in re.split(r"[,;\s]+", given["delay"].strip("[] "))
            ]
            given["delay"] = steps if steps[1:] else steps[0]
        if self.schedule:
            given["schedule"] = values_of("--schedule", self.schedule)
        if self.breakpoints is not None:
            given["breakpoints"] = _breakpoints(self.breakpoints)
        if self.saturate is not None:
            given["saturate"] = _saturation(self.saturate)
        if self.set_point_weight not in (None, "auto"):
            given["set_point_weight"] = _limits("--set-point-weight", given["set_point_weight"])
        if self.require:
            given["require"] = dict(map(_requirement, self.require))
        return given


def _requirement(text: str) -> tuple[str, dict[str, Any]]:
    """NAME:OPTION=VALUE:OPTION=VALUE as the name and its options."""
    name, *settings = text.split(":")
    if not all("=" in setting for setting in settings):
        raise InvalidOptionError("--require must be NAME, or NAME:OPTION=VALUE.")
    options = addressed([f"{name}.{setting}" for setting in settings]).get(name, {})
    return name, {key: typed_option(key, value, None) for key, value in options.items()}


def _breakpoints(text: str) -> Any:
    """A count or a list, or either after each name and its equals sign."""
    first, *rest = re.split(r"[,;\s]*([^\W\d][^,;=]*?)\s*=", text)
    if rest and not first and len(set(rest[::2])) == len(rest[::2]):
        return dict(zip(rest[::2], map(_breakpoints, rest[1::2]), strict=True))
    if text.strip().isdecimal():
        return whole_number("--breakpoints", text)
    if isinstance(points := values_of("--breakpoints", text), str):
        raise InvalidOptionError("--breakpoints must be like 1,4,10 or 3 or v=1,4,10,mass=3.")
    return points.tolist()


def _saturation(text: str) -> list[str] | dict[str, str]:
    """Each input's limit as it was typed, by name if all have one."""
    words = re.split(r"\s*,\s*", text.strip(" []"))
    named = {name: ends for name, _, ends in (word.rpartition("=") for word in words)}
    return words if "" in named else named


def _limits(option: str, text: str) -> Any:
    items = [item.rpartition("=") for item in re.split(r"\s*,\s*", text.strip(" []"))]
    try:
        if all(name for name, _, _ in items):
            return {name: float(value) for name, _, value in items}
        return [float(word) for word in re.split(r"\s*,\s*|\s+", text.strip(" []"))]
    except ValueError:
        raise InvalidOptionError(f"{option} must be like 0.3,1,inf or pos=0.3,vel=1.") from None


def values_of(option: str, text: str) -> Any:
    """Numbers, or first:last and first:step:last as in MATLAB. Other text is names."""
    if not re.fullmatch(r"(?i)[-+\d.]([-+\d.e,;:\s]|nan|inf)*|\[.*\]", text.strip()):
        return text
    if ":" not in text:
        return parse_matrix(option, text)
    ends = parse_matrix(option, text.replace(":", ",")).ravel()
    step = ends[1] if len(ends) == 3 else 1
    if len(ends) not in (2, 3) or not step or not 0 <= (span := (ends[-1] - ends[0]) / step) < 1e6:
        raise InvalidOptionError(f"A span in {option} is first:last, or first:step:last.")
    return ends[0] + step * np.arange(int(span + 1e-9) + 1)
