from hpcsubset.kernels.strip_baseline import pair_sums as pair_sums
from hpcsubset.kernels.strip_baseline import propagate as propagate
