"""The size of the servo's header on a Cortex-M4. It needs gcc-arm-none-eabi."""

import itertools
import shutil
import subprocess
import tempfile
from pathlib import Path

from timing import Rows

import bisimlqr as bl

_TARGET = "-std=c99 -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -ffreestanding -Os"
_MAIN = """#include "law.h"
law_state state;
void step(const REAL *y, const REAL *r, REAL *u) { law_step(&state, y, r, u); }
"""


def rows() -> Rows:
    """Bytes after linking, with the compiler's routines for any arithmetic that the chip lacks."""
    yield "type", "code and tables", "state"
    model = bl.load_model(Path(__file__).parents[1] / "tests" / "data" / "models" / "servo.toml")
    corners = itertools.product(*model.ranges.values())
    tasks = bl.TaskSet(model.task(dict(zip(model.ranges, one, strict=True))) for one in corners)
    tasks = tasks.with_limits({"load angle": 0.05, "load speed": 10}, 12).measuring("x2:x5")
    tasks = tasks.with_integrators("load angle", 1e5).tracking("load angle").with_saturation(12)
    controller = tasks.controller(bl.optimize(tasks).gain)
    if not shutil.which("arm-none-eabi-gcc"):
        return
    for real, dtype in ("float", "float32"), ("double", "float64"):
        with tempfile.TemporaryDirectory() as folder:
            bl.save_gain(controller, Path(folder, "law.h"), dtype=dtype)
            Path(folder, "main.c").write_text(_MAIN)
            build = f"arm-none-eabi-gcc {_TARGET} -DREAL={real} -nostdlib -e step main.c -lgcc"
            subprocess.run(build.split(), cwd=folder, check=True)
            sizes = subprocess.check_output(["arm-none-eabi-size", "a.out"], cwd=folder, text=True)
        code, _, state = sizes.splitlines()[1].split()[:3]
        yield real, code, state
