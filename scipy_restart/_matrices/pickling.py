"""Pickles that name no private class, so that those may move.

Older ones hold the matrices and losses themselves. So the modules `_matrices.local`,
`_matrices.remote`, and `public`, `losses`, `poisson` and `matrix` in `_objectives`, must stay.
So must `_front.doors`: a fit of statsmodels pickles the method that it was given.
"""

from typing import Any

from .local import Dense, Matrix, Sparse
from .remote import Remote

KINDS = {"operator": Matrix, "dense": Dense, "sparse": Sparse, "dask": Remote}


class HoldsMatrix:
    """Pickles its matrix as its kind, the user's own data, and what an operator has shown."""

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        for name, A in vars(self).items():
            if isinstance(A, Matrix):
                kind = next(kind for kind in KINDS if type(A) is KINDS[kind])
                data = A.given if isinstance(A, Sparse) else A.data
                state["_matrix"] = name, kind, data, vars(A) if kind == "operator" else {}
                del state[name]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_matrix" in state:
            name, kind, data, shown = vars(self).pop("_matrix")
            setattr(self, name, KINDS[kind](data))
            vars(getattr(self, name)).update(shown)
