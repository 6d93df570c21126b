from hpcsubset.kernels.tree_baseline import Tree as Tree
from hpcsubset.kernels.tree_baseline import multiply_adds as multiply_adds
