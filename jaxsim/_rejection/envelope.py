"""The envelope of transformed density rejection (Hörmann 1995), with T(f) = -1 / sqrt(f).

A tangent to T(f) at a point where log f has slope s gives the hat f / (1 - s d / 2)**2 at
distance d. Its area up to d is f a, with a = d / (1 - s d / 2), and so d = a / (1 + s a / 2).
Across a cell both a and the root of the hat, 1 + s a / 2, are linear in the uniform that is drawn.
"""

import jax
import numpy as np
from jax import Array

from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.words import Words
from jaxsim._math.elementary import log_positive, quotient
from jaxsim._math.search import search, take
from jaxsim._rejection.proposals import Candidate, Candidates

# Each cell's hat is raised until its area is a whole number of 2**-UNIT_BITS of the total. A
# guide table then settles every draw, and the raising costs about 0.2 % of the acceptance.
UNIT_BITS = 14
# From this many slots the guide repays its making.
_GUIDED_FROM = 256


class Envelope(Candidates):
    """Cells under one tangent each. A uniform u runs from a cell's outer end to its inner one."""

    units: Array  # the running total of the cells' areas
    guide: Array
    inner: Array  # the end nearer the mode, which is finite
    reach: Array  # -dx / du there
    root: Array  # the root of the hat at the outer end over that at the inner one
    log_top: Array  # the log of the normalised hat at the inner end
    squeeze: Array

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), self.inner.dtype)

    def propose(self, source: Source) -> Candidate:
        bits, spare = source.two()
        unit = (bits.high >> (32 - UNIT_BITS)).astype(np.int32)
        if source.size < _GUIDED_FROM:
            cell = search(lambda read: read(self.units) > unit, self.units.size, unit.shape)
        else:
            cell = ~take(self.guide, unit)  # stored inverted, as in the table's own guide
        rest = Words(
            (bits.high << UNIT_BITS) | (bits.low >> (32 - UNIT_BITS)),
            (bits.low << UNIT_BITS) | 2 ** (UNIT_BITS - 1),
        )
        u = variates.uniform(rest, source.dtype)
        root = take(self.root, cell) * (1 - u) + u
        x = take(self.inner, cell) + quotient(take(self.reach, cell) * (1 - u), root)
        log_height = take(self.log_top, cell) + 2 * log_positive(root)
        return Candidate(x, log_height, spare, take(self.squeeze, cell))
