"""What all checks share: their examples, their copies, and the form of a failure."""

import contextlib
import io
import pickle
import warnings
from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any, TypeVar

import attrs
import numpy as np
from hypothesis import settings

from bisimlqr._support.arrays import Array
from bisimlqr._support.checks import check_count
from bisimlqr._support.text import quote
from bisimlqr.lqr.evaluation import Evaluation
from bisimlqr.plants.stacks import MATRICES, given_extras
from bisimlqr.registry import Component, name_of
from bisimlqr.testing.examples import Source

_T = TypeVar("_T", bound=Component)

UNCHANGED = "leave its inputs unchanged"


@attrs.frozen
class Trial:
    """Assertions about one implementation, whose failures name it and show the example."""

    subject: Component

    def require(self, holds: object, duty: str, detail: str = "") -> None:
        """Unless `holds`, fail with the sentence "<name> must <duty>: <detail>"."""
        __tracebackhide__ = True
        if not holds:
            raise self._failure(duty, detail)

    def require_seconds(self, seconds: object) -> None:
        """Check the answer of an ``estimate_seconds``, which budgets add up and compare."""
        self.require(
            isinstance(seconds, Real) and float(seconds) >= 0,
            "give a number of at least 0 from estimate_seconds",
            f"it gives {seconds!r}",
        )

    def require_chunk_size(self, size: object) -> None:
        self.require(
            isinstance(size, Integral) and int(size) >= 1,
            "give a whole number of at least 1 from chunk_size",
            f"it gives {size!r}",
        )

    @contextlib.contextmanager
    def on(self, duty: str = "answer every valid input", /, **inputs: Array) -> Iterator[None]:
        """Run the subject on `inputs`: it may warn, but neither raise nor change them."""
        before = {name: array.copy() for name, array in inputs.items()}
        try:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    yield
            except AssertionError:
                raise
            except Exception as error:
                broken = UNCHANGED if "read-only" in str(error) else duty
                raise self._failure(broken, f"{type(error).__name__}: {error}") from error
            for name, array in inputs.items():
                self.require(np.array_equal(array, before[name]), UNCHANGED, f"it wrote to {name}")
        except AssertionError as failure:
            for name, array in before.items():
                failure.add_note(f"{name} = {array.tolist()}")
            raise

    def on_fleet(self, point: Evaluation) -> contextlib.AbstractContextManager[None]:
        """`on`, for a fleet under a gain."""
        data = {name: getattr(point.tasks, name) for name in MATRICES} | given_extras(point.tasks)
        return self.on(**data, gain=point.gain)

    def _failure(self, duty: str, detail: str) -> AssertionError:
        sentence = f"{quote(name_of(self.subject))} must {duty}"
        return AssertionError(f"{sentence}: {detail}" if detail else sentence)


def examples(subject: _T, max_examples: int | None, usual: int) -> Iterator[tuple[_T, Source]]:
    """Each example's source, with the subject or, every other time, a copy as a worker gets it."""
    if max_examples is None:
        max_examples = max(usual, usual * settings().max_examples // 100)
    count = check_count("max_examples", max_examples)
    for seed in range(count):
        # A fresh copy each time, since use may have left something in the subject.
        with Trial(subject).on("survive pickling, to reach a worker"):
            copy = _pickle_round_trip(subject)
        yield (subject if seed % 2 else copy), Source.seeded(seed, mild=2 * seed < count)


def _pickle_round_trip(subject: _T) -> _T:
    """A round trip in which classes go by reference, so that one defined in a test will do."""
    classes: list[type] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, obj: Any) -> int | None:
            if not isinstance(obj, type):
                return None
            classes.append(obj)
            return len(classes) - 1

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, pid: Any) -> Any:
            return classes[pid]

    stream = io.BytesIO()
    Pickler(stream).dump(subject)
    copy: _T = Unpickler(io.BytesIO(stream.getvalue())).load()
    return copy
