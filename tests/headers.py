"""A controller's C header, compiled strictly and called from Python."""

import ctypes
import shutil
import subprocess

import numpy as np

import bisimlqr as bl

COMPILER = shutil.which("cc")
STRICT = "-std=c99 -pedantic -Wall -Wextra -Wshadow -Wconversion -Werror"


def compiled(folder, controller, dtype="float64"):
    """The header's step function, with the arguments of `start().step`; and its reset function.

    Given the arguments of `start`, the latter takes over.
    """
    bl.save_gain(controller, folder / "law.h", dtype=dtype)
    declared = (folder / "law.h").read_text("utf-8").split("void law_step(")[1].split(")")[0]
    arguments = ", ".join(part.split()[-1].strip("*[]") for part in declared.split(","))
    real, stateful = {"float64": "double", "float32": "float"}[dtype], "state" in arguments
    parameters = f"(int group, const {real} *y, const {real} *r, const {real} *values, {real} *u)"
    source = f'#include "law.h"\n{"static law_state state[1];" if stateful else ""}\n'
    source += f"void reset(void) {{ {'law_reset(state);' if stateful else ''} }}\n"
    for name in ("step", "take_over")[: 1 + stateful]:
        source += f"void {name}{parameters}\n"
        source += f"{{ (void)group, (void)r, (void)values; law_{name}({arguments}); }}\n"
    (folder / "main.c").write_text(source)
    flags = [*STRICT.split(), "-Wdouble-promotion", "-shared", "-fPIC"]
    output = folder / f"law{len(list(folder.glob('*.so')))}.so"  # a library is loaded only once
    subprocess.run([COMPILER, *flags, "-o", output, "main.c"], cwd=folder, check=True)
    library = ctypes.CDLL(str(output))

    def call(function, y, r, values, group, u):
        given = [np.array(0 if x is None else x, dtype, ndmin=1) for x in (y, r, values, u)]
        function(group, *(x.ctypes for x in given))
        return given[-1]

    def step(y, r=None, values=None, group=0):
        return call(library.step, y, r, values, group, np.zeros(len(controller.actuator_names)))

    def reset(y=None, u=None, r=None, values=None, group=0):
        return library.reset() if y is None else call(library.take_over, y, r, values, group, u)

    return step, reset
