"""A constant sparse matrix for JAX, whose products on a CPU keep up with SciPy's.

Each row is cut into pieces of equal width, so a product is a few fused gathers and one short
scatter. The transpose is stored too, because differentiating a gather gives a long scatter.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def float_dtype(dtype: Any) -> Any:
    """What to compute in for data of this dtype: float32 at least, and float64 if JAX allows."""
    floating = np.promote_types(dtype, np.float32) if np.dtype(dtype).kind == "f" else np.float64
    return jax.dtypes.canonicalize_dtype(floating)


class _Pieces(NamedTuple):
    values: Array  # [pieces, width], padded with zeros
    columns: Array  # [pieces, width]
    rows: Array  # [pieces]


def _cut(matrix: scipy.sparse.csr_array, dtype: Any) -> _Pieces:
    lengths = np.diff(matrix.indptr)
    width = 8 if matrix.nnz > 32 * np.count_nonzero(lengths) else 4
    counts = -(-lengths // width)
    starts = width * (np.cumsum(counts) - counts)
    slots = np.repeat(starts - matrix.indptr[:-1], lengths) + np.arange(matrix.nnz)
    values = np.zeros((counts.sum(), width), dtype)
    columns = np.zeros(values.shape, np.int32)
    values.ravel()[slots], columns.ravel()[slots] = matrix.data, matrix.indices
    rows = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    return _Pieces(*jax.device_put((values, columns, rows)))


def _multiply(x: Array, *arrays: Array, n_rows: int) -> Array:
    values, columns, rows = arrays[:3]
    # XLA would fuse what makes x into the gathers, and so redo it for each stored value. On a CPU
    # it ignores optimization_barrier, but it cannot fuse through a scatter.
    x = x.at[columns[:1]].add(0, **_UNCHECKED)
    values = values.reshape(values.shape + (1,) * (x.ndim - 1))
    # Written out, the sum is one loop on a CPU, and twice as fast as a reduction over an axis.
    sums = sum(values[:, j] * x.at[columns[:, j]].get(**_UNCHECKED) for j in range(values.shape[1]))
    return jnp.zeros((n_rows, *x.shape[1:]), x.dtype).at[rows].add(sums, **_UNCHECKED)


def _jvp(primals: tuple, tangents: tuple, *, n_rows: int) -> tuple[Array, Array]:
    if not all(isinstance(tangent, ad.Zero) for tangent in tangents[1:]):
        raise NotImplementedError("A SparseMatrix is constant; differentiate by the other factor.")
    x, *arrays = primals
    return _product.bind(x, *arrays, n_rows=n_rows), _product.bind(
        tangents[0], *arrays, n_rows=n_rows
    )


def _transpose(cotangent: Any, x: Any, *arrays: Array, n_rows: int) -> list:
    swapped = *arrays[3:], *arrays[:3]
    pulled = _product.bind(ad.instantiate_zeros(cotangent), *swapped, n_rows=x.aval.shape[0])
    return [pulled, *[None] * len(arrays)]


def _batch(operands: tuple, axes: tuple, *, n_rows: int) -> tuple[Array, int]:
    if any(axis is not None for axis in axes[1:]):
        raise NotImplementedError("vmap cannot go over SparseMatrix objects; loop over them.")
    x = jnp.moveaxis(operands[0], axes[0], -1)
    return _product.bind(x, *operands[1:], n_rows=n_rows), x.ndim - 1


# A primitive, because custom_vjp would rule out forward mode, and linear_call rules out vmap.
_product = Primitive("sparse_product")
_product.def_impl(jax.jit(_multiply, static_argnames="n_rows"))
_product.def_abstract_eval(lambda x, *_, n_rows: x.update(shape=(n_rows, *x.shape[1:])))
mlir.register_lowering(_product, mlir.lower_fun(_multiply, multiple_results=False))
ad.primitive_jvps[_product] = _jvp
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["by_row", "by_column"], meta_fields=["shape"]
)
@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """Supports `matrix @ x` for a vector or a matrix x, under jit, vmap and differentiation."""

    by_row: _Pieces
    by_column: _Pieces
    shape: tuple[int, int]

    @classmethod
    def from_scipy(cls, matrix: Any, dtype: Any = None) -> SparseMatrix:
        dtype = float_dtype(dtype or matrix.dtype)
        rows = scipy.sparse.csr_array(matrix)
        return cls(_cut(rows, dtype), _cut(rows.T.tocsr(), dtype), rows.shape)

    @property
    def dtype(self) -> Any:
        return self.by_row.values.dtype

    def __matmul__(self, x: Array) -> Array:
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(f"Cannot multiply a matrix of shape {self.shape} by {x.shape}.")
        x = jnp.asarray(x, jnp.result_type(x, self.dtype))
        return _product.bind(x, *self.by_row, *self.by_column, n_rows=self.shape[0])
