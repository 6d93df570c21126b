from hpcsubset.kernels.gradient_baseline import walk as walk
