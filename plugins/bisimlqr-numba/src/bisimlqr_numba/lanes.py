"""A number type that holds one value for each of 16 problems, in the processor's vector registers.

An array with a last axis of 16 is read as a matrix of such numbers. The same source then compiles
for one large problem and for 16 small ones. Left to itself, LLVM does not vectorise these loops:
it cannot show that their many arrays do not overlap.
"""

import functools
import operator
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from bisimlqr import Array, BisimLQRWarning

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ("contract", "reassoc")  # not "fast", since NaN marks a problem that has broken down
_F = TypeVar("_F", bound=Callable[..., Any])


def compiled(function: _F) -> _F:
    """Compiled on first use, and cached on disk where there is a folder for that."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": set(_FLAGS)}
    return cast(_F, numba.njit(cache=_can_cache(), **options)(function))


@functools.cache
def _can_cache() -> bool:
    """Whether Numba finds a folder in which it may write this package's compiled code."""
    try:
        numba.njit(cache=True)(lambda: None)
    except RuntimeError:
        warnings.warn(
            "Numba has no folder to cache in, so every run compiles for about half a minute. "
            "Set NUMBA_CACHE_DIR to a folder that you can write to.",
            BisimLQRWarning,
            stacklevel=1,
        )
        return False
    return True


def in_lanes(stack: Array) -> Array:
    """A stack of matrices as groups × rows × columns × 16. Its last one fills the spare lanes."""
    rows = np.arange(len(stack) + -len(stack) % LANES).reshape(-1, LANES)
    return np.array(
        stack.take(rows, axis=0, mode="clip").transpose(0, 2, 3, 1), np.float64, order="C"
    )


class _Lanes(types.Type):  # type: ignore[misc, unused-ignore]
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    place = [context.cast(builder, values[k], signature.args[k], types.intp) for k in (1, 2)]
    place += [context.get_constant(types.intp, 0)] * (kind.ndim - 2)
    shape = cgutils.unpack_tuple(builder, array.shape)
    offset = builder.add(builder.mul(place[0], shape[1]), place[1])
    first = builder.bitcast(array.data, _VECTOR.as_pointer()) if kind.ndim == 3 else array.data
    return builder.gep(first, [offset], inbounds=True)


def _get(_: Any, A: Any, i: Any, j: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (_LANES if A.ndim == 3 else types.float64)(A, i, j), build


def _put(_: Any, A: Any, i: Any, j: Any, x: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = _widened(builder, values[3]) if A.ndim == 3 else values[3]
        builder.store(value, _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(A, i, j, x if x == _LANES else types.float64), build


def _widened(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and the code of an operation on numbers, any of which may be a plain one."""
    wide = _LANES in kinds

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_widened(builder, value) if wide else value for value in values))

    arguments = (kind if kind == _LANES else types.float64 for kind in kinds)
    return (_LANES if wide else types.float64)(*arguments), build


def _arithmetic(instruction: str, *signs: Any) -> None:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        return getattr(builder, instruction)(x, y, flags=_FLAGS)

    operation = intrinsic(lambda _, x, y: _lanewise(emit, x, y))
    for sign in signs:
        overload(sign)(lambda x, y: (lambda x, y: operation(x, y)) if _LANES in (x, y) else None)


def _emit_root(builder: Any, x: Any) -> Any:
    name = f"llvm.sqrt.v{LANES}f64" if x.type == _VECTOR else "llvm.sqrt.f64"
    kind = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])


def _total(_: Any, x: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [ir.DoubleType()(0), values[0]], fastmath=_FLAGS)

    return types.float64(x), build


def _emit_choice(builder: Any, a: Any, b: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), x, y)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)

get = intrinsic(_get)
"""``get(A, i, j)`` is A[i, j], for a contiguous A."""
put = intrinsic(_put)
"""``put(A, i, j, x)`` is A[i, j] = x."""
root = intrinsic(lambda _, x: _lanewise(_emit_root, x))
"""The square root, which is NaN below 0."""
across = intrinsic(_total)
"""The sum over the lanes, as a plain number."""
above = intrinsic(lambda _, a, b, x, y: _lanewise(_emit_choice, a, b, x, y))
"""``above(a, b, x, y)`` is x where a > b, and y elsewhere, as where one of them is NaN."""
