"""Products of a sparse matrix with a vector, on any device."""

import warnings

import torch
from torch import Tensor

_INT32_LIMIT = 2**31


def compress_for_products(matrix: Tensor) -> Tensor:
    """Convert a COO matrix to the form that is quickest to multiply by: CSR with int32 indices.

    It stays as it is on devices other than the CPU and CUDA, or if int32 cannot count its entries.
    """
    if not (matrix.is_cpu or matrix.is_cuda) or matrix._nnz() >= _INT32_LIMIT:
        return matrix
    with warnings.catch_warnings(action="ignore"):  # PyTorch warns that CSR support is in beta.
        csr = matrix.to_sparse_csr()
        return torch.sparse_csr_tensor(
            crow_indices=csr.crow_indices().int(),
            col_indices=csr.col_indices().int(),
            values=csr.values(),
            size=csr.shape,
            check_invariants=False,
        )


def sparse_product(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return matrix @ vector, for a matrix from `compress_for_products`.

    Devices such as MPS may lack the sparse kernel, so there the product is made of dense ones.
    """
    if matrix.is_cpu or matrix.is_cuda:
        return matrix @ vector
    rows, columns = matrix._indices()
    return vector.new_zeros(len(matrix)).index_add_(0, rows, matrix._values() * vector[columns])
