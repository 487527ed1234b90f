"""Terms for the option ``prox``.

Calling a term with x gives its value h(x). ``term.prox(v, step)`` gives
``argmin_x h(x) + |x - v|^2 / (2 step)`` as a new array. The value of a set is 0 inside it, up
to rounding, and infinite outside. Terms can be added with ``+``, and the sum is a term.
"""

from ._composite.public import Composite
from ._composite.sum import Sum as _Sum
from ._composite.total_variation import TotalVariation
from ._terms.balls import L1Ball, L2Ball
from ._terms.entrywise import L1, Box, ElasticNet, NonNegative
from ._terms.groups import GroupL2
from ._terms.nuclear import Nuclear
from ._terms.public import PublicTerm as _PublicTerm
from ._terms.simplex import Simplex

__all__ = [
    "L1",
    "Box",
    "Composite",
    "ElasticNet",
    "GroupL2",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "Nuclear",
    "Simplex",
    "TotalVariation",
]

_PublicTerm._sum = _Sum
for _name in [*__all__, "_Sum"]:  # pickles then name this module, whose place is promised
    globals()[_name].__module__ = __name__
