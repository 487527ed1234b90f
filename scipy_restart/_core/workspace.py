"""Room for a long run's temporary vectors, which the run holds until it ends.

An allocator such as glibc's gives the free top of its heap back to the system, and each page then
faults when it is used again. Where an operator makes many temporaries, that doubles a step's time.
A small block above the room keeps it from being the top. Nothing is written, and nothing outlasts
the block.
"""

import numpy as np

from .vectors import Array

VECTORS = 12  # fewer than any run holds at its peak
BLOCK = 256  # entries; NumPy keeps smaller blocks for itself


def workspace(x: Array) -> Array | None:
    """Return the block, which the caller keeps for as long as it wants the room."""
    if type(x) is not np.ndarray:
        return None
    np.empty_like(x)  # the first vector of a size may be mapped apart from the heap
    block = [np.empty_like(x) for _ in range(VECTORS)].pop()
    block.resize(BLOCK, refcheck=False)
    return block
