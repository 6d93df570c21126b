"""The engine of Bloch and Bruckmann: a ternary Gray code with rank-6 updates of the inverse."""

from hpcsubset.engines import dense
from hpcsubset.engines.lu import LuEngine
from hpcsubset.kernels.members import Rank6Sum

_UPDATES_PER_INVERSE = 27  # at least, or an item would be spent on its first member


class Rank6Engine(LuEngine):
    """Sums any subset of any model. Each work item starts from a fresh inverse."""

    name = "rank6"
    kernel = Rank6Sum

    def cost(self, members: int) -> int:
        halves, size = dense.shape(self.model)
        return max(0, members - _UPDATES_PER_INVERSE) * halves * 6 * size**2
