"""scipy's BLAS, and raw pointers, for use inside cached numba kernels.

Routines take their arguments in Fortran's order, by value. They are linked by name when a kernel
is loaded, so the cache holds no address. Matrices are column-major.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LOWER, RIGHT = (np.uint8(ord(letter)) for letter in "LR")
PLAIN, TRANSPOSED, NON_UNIT = (np.uint8(ord(letter)) for letter in "NTN")


def _pointer(typing_context: Any, base: Any, offset: Any) -> Any:
    """The address of element `offset` of a contiguous array, or past another pointer.

    Indexing a pointer has no test for negative indices, which would keep loops from vectorising.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [context.cast(builder, arguments[1], offset, types.intp)])

    return types.CPointer(base.dtype)(base, offset), generate


def _routine(name: str) -> Any:
    """A routine callable from kernels."""
    symbol = f"pyspatial_{name}"
    binding.add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_blas", name))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # On little-endian machines a 64-bit integer also reads correctly as a 32-bit one.
        addresses = [
            value if isinstance(kind, types.CPointer) else cgutils.alloca_once_value(builder, value)
            for kind, value in zip(
                signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True
            )
        ]
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
        function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
        builder.call(function, [builder.bitcast(a, cgutils.voidptr_t) for a in addresses])
        return context.get_dummy_value()

    def call(typing_context: Any, *arguments: Any) -> Any:
        return types.none(types.StarArgTuple.from_types(arguments)), generate

    return intrinsic(call)


pointer: Any = intrinsic(_pointer)
gemm = _routine("dgemm")
trsm = _routine("dtrsm")
