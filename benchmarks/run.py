"""Run the benchmarks on one thread, and print them as Markdown tables."""

import argparse
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ[variable] = "1"  # read once, when NumPy is first imported

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # which has the hard fleets

import assessment  # noqa: E402
import cliffs  # noqa: E402
import clipping  # noqa: E402
import companion  # noqa: E402
import compiled  # noqa: E402
import controllers  # noqa: E402
import dynamic  # noqa: E402
import embedded  # noqa: E402
import fits  # noqa: E402
import kernels  # noqa: E402
import nonlinear_loops  # noqa: E402
import proofs  # noqa: E402
import quality  # noqa: E402
import rates  # noqa: E402
import release  # noqa: E402
import requirements  # noqa: E402
import scaling  # noqa: E402
import spec_sheets  # noqa: E402
import speed  # noqa: E402

from cases import PLANTS  # noqa: E402


def main() -> None:
    """Print each table as its rows are measured."""
    tables = {
        "speed": speed.rows,
        "scaling": scaling.rows,
        "cliffs": cliffs.rows,
        "controllers": controllers.rows,
        "assessment": assessment.rows,
        "requirements": requirements.rows,
        "release": lambda: release.rows(options.release.absolute(), PLANTS.parent),
        "spec-sheets": spec_sheets.rows,
        "dynamic": dynamic.rows,
        "dynamic-designs": dynamic.designs,
        "clipping": clipping.rows,
        "trials": clipping.trial_rows,
        "nonlinear-ramps": nonlinear_loops.ramps,
        "nonlinear-lane": nonlinear_loops.lane,
        "nonlinear-cost": nonlinear_loops.cost,
        "embedded": embedded.rows,
        "proofs": proofs.rows,
        "proofs-equations": proofs.equations,
        "proofs-growth": proofs.growth,
        "proofs-lmi": proofs.against_lmi,
        "rates": rates.rows,
        "rates-sdp": rates.against_clarabel,
        "rates-random": rates.random_models,
        "fits": fits.measured,
        "fits-growth": fits.growth,
        "fits-coverage": fits.coverage,
        "compiled": compiled.rows,
        "reproduce": compiled.reproduce,
        "kernels": kernels.rows,
        "companion": companion.rows,
        "tightness": quality.tightness,
        "plants": lambda: quality.plants(options.ctdsx),
        "plants-tightness": lambda: quality.tightness_on(options.ctdsx),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; the default is all")
    parser.add_argument("--ctdsx", type=Path, help="a JSON list of continuous plants (name, A, B)")
    parser.add_argument("--release", type=Path, help="a Python that has a release to compare with")
    options = parser.parse_args()

    packages = ("numpy", "scipy", "clarabel", "cvxpy")
    print(f"Python {platform.python_version()},", ", ".join(f"{p} {version(p)}" for p in packages))
    needs = {"plants": options.ctdsx, "plants-tightness": options.ctdsx, "release": options.release}
    needs["fits"] = fits.LOGS.is_dir()
    for name in options.tables or [name for name in tables if needs.get(name, True)]:
        rows = tables[name]()
        header = next(rows)
        print(f"\n## {name}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
