"""Where pickled objectives of release e66608d look for their matrices."""

from .._matrices.local import Dense, Matrix, Sparse

__all__ = ["Dense", "Matrix", "Sparse"]
