"""A dense matrix product for kernels, in tiles that stay in the processor's vector registers.

Most panels of a sparse factor have some tens of rows. There BLAS spends longer on checking and
packing its arguments than on arithmetic, and this reads them where they lie.
"""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pyspatial.linalg.lanes import FUSED, call_masked, first_lanes, spread

_VECTORS = 3  # down a tile
_INDEX, _REAL = ir.IntType(64), ir.DoubleType()


class _Operands(NamedTuple):
    """C = alpha A B + beta C, where C is m by n, and A is m by k.

    A and C are column-major. An entry of B is `b_down` from the one above it, and `b_across` from
    the one to its left. If `lower`, entries above the diagonal of C may be skipped.
    """

    m: Any
    n: Any
    k: Any
    alpha: Any
    a: Any
    a_across: Any
    b: Any
    b_down: Any
    b_across: Any
    beta: Any
    c: Any
    c_across: Any
    lower: Any


_I, _F, _P = types.int64, types.float64, types.CPointer(types.float64)
_TYPES = _Operands(_I, _I, _I, _F, _P, _I, _P, _I, _I, _F, _P, _I, types.boolean)


def _registers(context: Any) -> tuple[int, int]:
    """The numbers in a vector register, and the columns of a tile that leaves a few spare."""
    triple, _, features = context.codegen().magic_tuple()
    if "+avx512f" in features:
        return 8, 8
    if "+avx" in features:
        return 4, 4
    return 2, 8 if triple.startswith(("aarch64", "arm64")) else 4


class _Writer:
    """Writes the body of the product in LLVM's language."""

    def __init__(self, function: Any, lanes: int, columns: int) -> None:
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.given, self.lanes, self.columns = _Operands(*function.args), lanes, columns
        self.vector = ir.VectorType(_REAL, lanes)

    def _spread(self, value: Any) -> Any:
        return spread(self.builder, value, self.lanes)

    def _address(self, start: Any, offset: Any, vector: int) -> Any:
        place = self.builder.add(offset, _INDEX(vector * self.lanes))
        return self.builder.bitcast(self.builder.gep(start, [place]), self.vector.as_pointer())

    def _load(self, address: Any, mask: Any) -> Any:
        if mask is None:
            return self.builder.load(address, align=8)
        return call_masked(self.builder, "load", address, mask)

    def _store(self, value: Any, address: Any, mask: Any) -> None:
        if mask is None:
            self.builder.store(value, address, align=8)
        else:
            call_masked(self.builder, "store", address, mask, value)

    def _tile(self, row: Any, column: Any, masks: list[Any], width: int) -> None:
        """Each of `masks` says which rows of one vector exist; None stands for all."""
        builder, given, zero = self.builder, self.given, self.vector(None)
        columns = [builder.add(column, _INDEX(j)) for j in range(width)]
        sums = [[cgutils.alloca_once_value(builder, zero) for _ in masks] for _ in columns]
        with cgutils.for_range(builder, given.k) as loop:
            top = builder.add(row, builder.mul(loop.index, given.a_across))
            left = [self._load(self._address(given.a, top, i), x) for i, x in enumerate(masks)]
            b_row = builder.gep(given.b, [builder.mul(loop.index, given.b_down)])
            for j, own in zip(columns, sums, strict=True):
                entry = builder.load(builder.gep(b_row, [builder.mul(j, given.b_across)]))
                right = self._spread(entry)
                for vector, total in zip(left, own, strict=True):
                    term = builder.fmul(vector, right, flags=FUSED)
                    builder.store(builder.fadd(builder.load(total), term, flags=FUSED), total)
        alpha, beta = self._spread(given.alpha), self._spread(given.beta)
        overwrites = builder.fcmp_ordered("==", given.beta, _REAL(0))  # C may then hold NaN
        for j, own in zip(columns, sums, strict=True):
            top = builder.add(row, builder.mul(j, given.c_across))
            for i, (mask, total) in enumerate(zip(masks, own, strict=True)):
                address = self._address(given.c, top, i)
                old = builder.select(
                    overwrites, zero, builder.fmul(beta, self._load(address, mask))
                )
                new = builder.fmul(alpha, builder.load(total), flags=FUSED)
                self._store(builder.fadd(old, new, flags=FUSED), address, mask)

    def _strip(self, row: Any, masks: list[Any]) -> None:
        """The tiles across some rows: the widest that fit, and then ever narrower ones."""
        builder, given, width = self.builder, self.given, self.columns
        end = builder.add(row, _INDEX(len(masks) * self.lanes))
        cut = builder.and_(given.lower, builder.icmp_signed("<", end, given.n))
        count = builder.select(cut, end, given.n)
        whole = builder.and_(count, _INDEX(-width))
        with cgutils.for_range_slice(builder, _INDEX(0), whole, _INDEX(width)) as (column, _):
            self._tile(row, column, masks, width)
        while width := width // 2:
            is_left = builder.icmp_signed("!=", builder.and_(count, _INDEX(width)), _INDEX(0))
            with builder.if_then(is_left):
                self._tile(row, builder.and_(count, _INDEX(-2 * width)), masks, width)

    def write(self) -> None:
        builder, lanes, height = self.builder, self.lanes, _INDEX(_VECTORS * self.lanes)
        rest = builder.srem(self.given.m, height)
        whole = builder.sub(self.given.m, rest)
        with cgutils.for_range_slice(builder, _INDEX(0), whole, height) as (row, _):
            self._strip(row, [None] * _VECTORS)
        vectors = builder.sdiv(builder.add(rest, _INDEX(lanes - 1)), _INDEX(lanes))
        for full in range(_VECTORS):
            with builder.if_then(builder.icmp_signed("==", vectors, _INDEX(full + 1))):
                mask = first_lanes(builder, builder.sub(rest, _INDEX(full * lanes)), lanes)
                self._strip(whole, [*[None] * full, mask])
        builder.ret_void()


def _multiply(typing_context: Any, *arguments: Any) -> Any:
    """Takes the fields of `_Operands`, with matrices as pointers."""

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, packed[0]), arguments, _TYPES, strict=True)
        values = [context.cast(builder, *each) for each in given]
        prototype = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        function = cgutils.get_or_insert_function(builder.module, prototype, "pyspatial_tiles")
        if function.is_declaration:
            function.linkage = "internal"
            function.attributes.add("noinline")
            _Writer(function, *_registers(context)).write()
        builder.call(function, values)
        return context.get_dummy_value()

    return types.none(types.StarArgTuple.from_types(arguments)), generate


multiply: Any = intrinsic(_multiply)
