"""Every check of the project. ``nox -l`` lists them."""

import shutil
from pathlib import Path

import nox

nox.needs_version = ">=2025.2.9"
nox.options.default_venv_backend = "uv"
nox.options.error_on_missing_interpreters = True

PYTHONS = ["3.11", "3.12", "3.13"]
PLUGINS = sorted(str(path) for path in Path("plugins").iterdir())
PROJECT = nox.project.load_toml("pyproject.toml")


def install_wheel(session: nox.Session, extras: str = "", *more: str) -> None:
    """Test what users get: a wheel, built from the source distribution."""
    folder = Path(session.create_tmp()) / "dist"
    session.run_install("uv", "build", "--quiet", "--clear", "--out-dir", folder, external=True)
    wheel = next(folder.glob("*.whl"))
    session.install(
        "--reinstall-package=bisimlqr", f"{wheel}[{extras}]" if extras else wheel, *more
    )


def group(name: str) -> tuple[str, ...]:
    """The tools of one dependency group."""
    return nox.project.dependency_groups(PROJECT, name)


@nox.session(python=PYTHONS)
def tests(session: nox.Session) -> None:
    """Run the tests against the built wheel."""
    install_wheel(session, "dev")
    session.run("pytest", "-q", "-n", "auto", *session.posargs)


@nox.session(python=PYTHONS[0])
def lowest(session: nox.Session) -> None:
    """Run the tests with the lowest declared version of each dependency."""
    extras = PROJECT["project"]["optional-dependencies"].values()
    declared = [*PROJECT["project"]["dependencies"], *(line for lines in extras for line in lines)]
    install_wheel(session, "", *(line.replace(">=", "==") for line in declared if ">=" in line))
    session.run("pytest", "-q", "-n", "auto", *session.posargs)


@nox.session(default=False)
def slow(session: nox.Session) -> None:
    """Run only the tests that are too slow for every day."""
    install_wheel(session, "dev")
    session.run("pytest", "-q", "-n", "auto", "-m", "slow and not installs", *session.posargs)


@nox.session
def coverage(session: nox.Session) -> None:
    """Run the tests, slow ones included, and require 95% branch coverage."""
    install_wheel(session, "dev")
    session.run("pytest", "-q", "-n", "auto", "--cov", "-m", "not installs", *session.posargs)


@nox.session(default=False)
def api(session: nox.Session) -> None:
    """Check only that the wheel keeps every released name, member, parameter and flag."""
    install_wheel(session, "testing")
    session.run("pytest", "-q", "tests/api")


@nox.session
def lint(session: nox.Session) -> None:
    """Check the style of all code, and the layers of the package."""
    session.install(*group("lint"))
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("lint-imports", "--no-cache", env={"PYTHONPATH": "src"})


@nox.session
def types(session: nox.Session) -> None:
    """Run strict mypy on the package and the plugins."""
    session.install("-e", ".[testing]", *group("types"))
    session.run("mypy", "src", *(f"{plugin}/src" for plugin in PLUGINS))


@nox.session
def plugins(session: nox.Session) -> None:
    """Install the plugins and test them; then follow the manual's page on writing one."""
    install_wheel(session, "testing", *PLUGINS, *group("types"), "pip")
    session.run("pytest", "-q", *PLUGINS)
    session.run("pytest", "-q", "tests/docs", "-m", "installs")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual with warnings as errors, and run its short examples."""
    install_wheel(session, "control,testing", *group("docs"))
    session.run("sphinx-build", "-q", "-E", "-W", "--keep-going", "docs", "docs/_build")
    session.run("pytest", "-q", "tests/docs")  # the longer pages are slow tests


@nox.session
def browser(session: nox.Session) -> None:
    """Open the HTML report in headless Chromium, which must be on the PATH."""
    if not any(map(shutil.which, ["chromium", "chromium-browser"])):
        session.error("Install Chromium first; on Debian, apt-get install chromium.")
    install_wheel(session, "testing", "playwright")
    session.run("pytest", "-q", "-m", "slow", "tests/browser")


@nox.session(default=False)
def properties(session: nox.Session) -> None:
    """Run the property tests and conformance checks with 100 times the examples."""
    install_wheel(session, "dev")
    folders = session.posargs or ["tests/properties", "tests/testing"]
    thorough = {"HYPOTHESIS_PROFILE": "thorough"}
    session.run("pytest", "-q", "-n", "auto", "-m", "not installs", *folders, env=thorough)


@nox.session(default=False)
def benchmarks(session: nox.Session) -> None:
    """Measure speed, memory and tightness. Pass -- --help for the options."""
    # Bytecode is compiled as by pip, since the start-up time is measured.
    install_wheel(
        session, "dev", "plugins/bisimlqr-numba", "moreau", "slycot", "--compile-bytecode"
    )
    session.run("python", "benchmarks/run.py", *session.posargs)
