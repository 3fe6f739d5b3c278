"""Eight numbers as one value in a kernel. LLVM fits them to the processor's registers.

The four operations of arithmetic take lanes, or lanes and a float.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import inner_kernel

LANES = 8
FUSED = ("contract",)  # lets a product and a sum be one instruction
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def spread(builder: Any, value: Any, count: int) -> Any:
    """LLVM's vector with this value in every lane."""
    blank, index = ir.VectorType(value.type, count)(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(blank, value, index(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(index, count)(None))


def _address(builder: Any, start: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(start, [offset]), _VECTOR.as_pointer())


def _load(typing_context: Any, start: Any, offset: Any) -> Any:
    """The lanes from `offset` numbers past a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(builder, *arguments), align=8)

    return _LANES(start, types.intp), generate


def _store(typing_context: Any, start: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(builder, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(start, types.intp, _LANES), generate


def call_masked(builder: Any, action: str, address: Any, mask: Any, value: Any = None) -> Any:
    """LLVM's "load" or "store" of the lanes in `mask`. Others are not touched, and load as 0."""
    vector, alignment = ir.VectorType(ir.DoubleType(), mask.type.count), ir.IntType(32)(8)
    arguments, result = [address, alignment, mask, vector(None)], vector
    if action == "store":
        arguments, result = [value, address, alignment, mask], ir.VoidType()
    prototype = ir.FunctionType(result, [each.type for each in arguments])
    name = f"llvm.masked.{action}.v{vector.count}f64.p0v{vector.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    """LLVM's mask of the first `count` lanes."""
    places = ir.VectorType(count.type, lanes)(list(range(lanes)))
    return builder.icmp_signed("<", places, spread(builder, count, lanes))


def _load_some(typing_context: Any, start: Any, offset: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = first_lanes(builder, arguments[2], LANES)
        return call_masked(builder, "load", _address(builder, *arguments[:2]), mask)

    return _LANES(start, types.intp, types.intp), generate


def _store_some(typing_context: Any, start: Any, offset: Any, count: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = first_lanes(builder, arguments[2], LANES)
        call_masked(builder, "store", _address(builder, *arguments[:2]), mask, arguments[3])
        return context.get_dummy_value()

    return types.none(start, types.intp, types.intp, _LANES), generate


def _repeated(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return spread(builder, arguments[0], LANES)

    return _LANES(types.float64), generate


def _summed(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, index = arguments[0], ir.VectorType(ir.IntType(32), LANES)
        for distance in (4, 2, 1):
            partners = index([lane ^ distance for lane in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(_LANES), generate


def _define(operation: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = (x if x.type == _VECTOR else spread(builder, x, LANES) for x in arguments)
        return getattr(builder, instruction)(*vectors, flags=FUSED)

    def types_of(context: Any) -> Any:
        return lambda left, right: _LANES if _LANES in (left, right) else None

    type_callable(operation)(types_of)
    for pair in ((_LANES, _LANES), (types.Float, _LANES), (_LANES, types.Float)):
        lower_builtin(operation, *pair)(generate)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
load_some: Any = intrinsic(_load_some)
store_some: Any = intrinsic(_store_some)
repeated: Any = intrinsic(_repeated)
summed: Any = intrinsic(_summed)


@inner_kernel
def padded(count: int) -> int:
    """The next multiple of `LANES`."""
    return (count + LANES - 1) // LANES * LANES


@inner_kernel
def aligned(space: Array) -> Any:
    """A pointer to the first entry from which lanes fill whole lines of the cache."""
    return pointer(space, -np.int64(space.ctypes.data >> 3) % LANES)
