"""The Kronecker product of two blocks, with the constraints that its intrinsic factors need.

If one factor sums to zero, so does the product along that factor, at each entry of the other. A few
such sums stay as constraints. Where they would be many, or would overlap because both factors have
them, a factor is first rewritten in a sparse basis of the vectors that sum to zero.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, LogFactor, Piece
from pyspatial.errors import InputError
from pyspatial.linalg.cholesky import Analysis

# The dense border of constraints costs the square of their number. A basis costs fill, but little
# where the other factor is diagonal.
_MOST_CONSTRAINTS, _MOST_FOR_REPLICATES = 24, 4
_RUN = 24  # entries chained by differences; the basis's condition number is about its square


def _chained_differences(members: list[Array], size: int) -> list[Any]:
    """Columns that span the contrasts between the means of some disjoint sets of entries."""
    if len(members) < 2:
        return []
    lengths = np.array([len(each) for each in members])
    entries = np.repeat(1 / lengths, lengths), np.concatenate(members), np.cumsum([0, *lengths])
    means = sparse.csc_array(entries, (size, len(members))) * np.sqrt(lengths.mean())
    runs = np.array_split(np.arange(len(members)), -(len(members) // -_RUN))
    later = np.concatenate([run[1:] for run in runs])
    joined = [np.concatenate([members[k] for k in run]) for run in runs]
    return [means[:, later] - means[:, later - 1], *_chained_differences(joined, size)]


def _sum_to_zero_basis(block: Block) -> sparse.csr_array:
    """Differences follow the block's own links, so that its precision stays sparse."""
    links = sparse.csr_array(sum(abs(piece.matrix()) for piece in block.pieces))
    free = np.setdiff1d(np.arange(block.size), np.concatenate(block.groups))
    columns = [sparse.eye_array(block.size, format="csc")[:, free]]
    for group in block.groups:
        path = depth_first_order(links[group][:, group], 0, return_predecessors=False)
        order = group[np.append(path, np.setdiff1d(np.arange(len(group)), path))]
        columns += _chained_differences(list(order[:, None]), block.size)
    return sparse.hstack(columns, format="csr")


def _unconstrained(block: Block) -> tuple[Block, Any]:
    """The block of z, where x = basis z; and that basis."""
    basis = _sum_to_zero_basis(block)
    gram = sparse.csr_array(basis.T @ basis)
    analysis = Analysis(gram)
    volume = float(analysis.factor(analysis.values(gram)).log_det)
    pieces = [piece.of(basis) for piece in block.pieces]
    return replace(block, pieces=pieces, groups=[], constant=block.constant + volume), basis


def _pieces(a: Piece, b: Piece) -> list[Piece]:
    """Only the symmetric part of a piece counts. That of a product of two is in two halves."""
    weight, vague = a.weight * b.weight, a.vague or b.vague
    if a.right is None and b.right is None:
        return [Piece(weight, sparse.kron(a.left, b.left, format="csr"), None, vague)]
    sides = [(b.left, b.other)]
    if a.right is not None and b.right is not None:
        weight, sides = weight * 0.5, [*sides, (b.right, b.left)]
    return [
        Piece(weight, sparse.kron(a.left, left, "csr"), sparse.kron(a.other, right, "csr"), vague)
        for left, right in sides
    ]


def kronecker(outer: Block, inner: Block, neutral: Mapping[str, float] = {}) -> Block:
    """The block with precision Q_outer (x) Q_inner. At most one may have constraints.

    Along a factor's vague directions, the parameters in `neutral` take those values. So the sds
    of one factor do not scale the other's vague prior.
    """
    assert not (outer.groups and inner.groups)
    pieces = [piece for a in outer.pieces for b in inner.pieces for piece in _pieces(a, b)]
    pieces = [x._replace(weight=x.weight.at(neutral)) if x.vague else x for x in pieces]
    log_det: list[LogFactor] = []
    for own, other in ((outer, inner), (inner, outer)):
        for factor in own.log_det:
            log_det.append(factor._replace(times=factor.times * (other.rank - other.vague_rank)))
            if other.vague_rank:
                values = tuple(value.at(neutral) for value in factor.values)
                log_det.append(LogFactor(values, factor.times * other.vague_rank, factor.matrix))
    entries = np.arange(outer.size * inner.size).reshape(outer.size, inner.size)
    groups = [column for group in outer.groups for column in entries[group].T]
    groups += [row for group in inner.groups for row in entries[:, group]]
    constant = outer.constant * inner.rank + inner.constant * outer.rank
    vague_rank = outer.vague_rank * inner.rank + inner.vague_rank * outer.rank
    whitening = None
    for found, table in ((outer.whitening, entries), (inner.whitening, entries.T)):
        if found is not None:
            whitening = found._replace(entries=table[found.entries].reshape(found.field.size, -1))
    pieces = [x for x in pieces if x.weight.terms]
    return Block(pieces, log_det, constant, groups, vague_rank, whitening)


def product(outer: Block, inner: Block, neutral: Mapping[str, float]) -> tuple[Block, Any, Any]:
    """The product of any two blocks, and for each factor the basis that it was written in."""
    if outer.whitening and inner.whitening:
        raise InputError("A product takes one Matern factor. Make the other an SPDE.")
    blocks = [outer, inner]
    bases: list[Any] = [sparse.eye_array(block.size, format="csr") for block in blocks]
    for own in (0, 1) if outer.size <= inner.size else (1, 0):
        block, other = blocks[own], blocks[1 - own]
        is_diagonal = all(piece.matrix().nnz <= other.size for piece in other.pieces)
        most = _MOST_FOR_REPLICATES if is_diagonal else _MOST_CONSTRAINTS
        if block.groups and (
            other.groups or other.whitening or len(block.groups) * other.size > most
        ):
            blocks[own], bases[own] = _unconstrained(block)
    return kronecker(blocks[0], blocks[1], neutral), bases[0], bases[1]
