"""The short help of the commands with many options. ``--help-all`` gives Cyclopts' whole list."""

from typing import NamedTuple

_GAIN = 'K of u = -Kx: a file, or numbers such as "5.1 2.2"'
_PLANTS = {
    "--continuous": "A and B are in continuous time",
    "--dt STEP": "The time between samples",
    "--Q W": "The state weight: a number, or a diagonal such as 10,1",
    "--R W": "The input weight, in the same forms",
    "--state-limits X": "Instead, the largest acceptable value of each state",
    "--input-limits U": "And that of each input",
}
_CONTROLLER = {
    "--measured NAMES": "The controller reads only these states",
    "--noise SIGMAS": "The standard deviation of each sensor's noise",
    "--order K": "It has K states of its own, as an observer has",
    "--integrate NAMES": "It integrates these signals, to remove a steady error",
    "--integrator-Q W": "Their weight. A larger one removes the error sooner",
    "--delay STEPS": "Each input acts this many steps late",
    "--schedule NAMES": "The gain depends on these variables, such as speed",
    "--breakpoints LIST": "It is a table, at these values or at so many",
    "--track NAMES": "These signals get set points",
    "--set-point-rate RATE": "Ramp them at so much per unit of time",
    "--saturate LIMITS": "The actuators' limits: 12 for -12 to 12, or 0:5",
    "--max-input-rate RATE": "The most that an input may change per unit of time",
}
_REQUIREMENTS = {
    "--min-phase-margin DEG": "The least phase margin of any plant, in degrees",
    "--min-gain-margin F": "The least gain margin, as a factor",
    "--min-damping RATIO": "The least damping ratio of any pole",
    "--max-time-constant T": "The longest, in the model's time unit (such as s)",
    "--max-overshoot PCT": "After a step of a set point; or --max-undershoot",
    "--max-settling-time T": "Until the signal stays within 2% of its set point",
    "--min-bandwidth W": "From a set point to its signal, such as 4Hz",
    "--max-sensitivity S": "A gain, or corners; or --max-complementary for T",
}
_SHOWING = {"--html FILE": "Write a page with plots", "--json": "Print the result as JSON"}
_SAVING = {
    "--out FILE": "Save the result, for bisimlqr verify",
    "--save-gain FILE": "Save the controller as .mat or .json, or as C (.h)",
    "--float": "The C code computes in float",
}
_FLEET = "FILE holds the plants: .mat, .toml, .json, .npz, .csv, or FILE.py:NAME."
_MODEL = "MODEL is a .toml file of formulas or equations with ranges, or a model's name."


class _Page(NamedTuple):
    usage: str
    about: str
    own: dict[str, str]
    output: dict[str, str]
    examples: tuple[str, str]


PAGES = {
    "analyze": _Page(
        "FILE [OPTIONS]",
        f"Design one controller for all plants, and show what each loses by sharing it.\n{_FLEET}",
        {
            "--gain K": "Analyse this gain, and design none",
            "--optimizer minimax": "Make the worst loss least, and not the mean cost",
        },
        _SHOWING | _SAVING,
        (
            "fleet.mat --continuous --dt 0.02 --html report.html",
            "fleet.toml --min-phase-margin 30 --save-gain controller.h",
        ),
    ),
    "assess": _Page(
        "FILE --gain K [OPTIONS]",
        f"Judge a gain on each plant: its stability, damping, margins and effort.\n{_FLEET}",
        {"--gain K": _GAIN, "--set-points R": "Where each tracked signal steps to"},
        _SHOWING | {flag: _SAVING[flag] for flag in ("--save-gain FILE", "--float")},
        ("fleet.mat --gain K.mat --html report.html", 'fleet.toml --gain "5.1 2.2" --delay 2'),
    ),
    "partition": _Page(
        "FILE [OPTIONS]",
        f"Split the plants into groups with one controller each.\n{_FLEET}",
        {
            "--groups N": "Find this many groups",
            "--max-loss PERCENT": "Instead, as few as keep every plant's loss within this",
            "--members": "List every group with all its plants",
        },
        _SHOWING | _SAVING,
        ("fleet.mat --max-loss 10", "fleet.toml --groups 3 --save-gain gains.h"),
    ),
    "prove": _Page(
        "MODEL [OPTIONS]",
        f"Prove stability, margin and loss for every plant in a range.\n{_MODEL}",
        {
            "--gain K": "Prove this gain, and design none",
            "--between VALUES": "MODEL is a list of plants; prove those in between",
            "--max-rate v=2": "Also prove stability while v changes at this rate",
            "--tolerance SHARE": "How loose a bound may be. The default is 0.1",
        },
        _SHOWING | _SAVING,
        ("model.toml --min-phase-margin 20 --out proof.json", "fleet.mat --between V --gain K.mat"),
    ),
    "validate": _Page(
        "MODEL --gain K [OPTIONS]",
        f"Try a gain on plants drawn at random from a model, or on a held-out fleet.\n{_MODEL}",
        {"--gain K": _GAIN, "--samples N": "How many plants to draw. The default is 1000"},
        {"--json": _SHOWING["--json"]},
        ("model.toml --gain result.json", "pendulum --gain K.mat --min-phase-margin 20"),
    ),
}


def short_help(command: str) -> str:
    """The options that most people need, with two examples."""
    page = PAGES[command]
    sections = {
        "Options": page.own,
        "Plants and weights": _PLANTS,
        "Controller": _CONTROLLER,
        "Requirements": _REQUIREMENTS,
        "Output": page.output,
    }
    lines = [f"Usage: bisimlqr {command} {page.usage}", "", page.about]
    for title, options in sections.items():
        lines += ["", f"{title}:", *(f"  {flag:<22}  {text}" for flag, text in options.items())]
    lines += ["", "Examples:", *(f"  bisimlqr {command} {line}" for line in page.examples)]
    return "\n".join([*lines, "", f"bisimlqr {command} --help-all lists every option."])
