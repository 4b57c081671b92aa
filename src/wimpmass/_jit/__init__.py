"""numba's options and cache, and the numerical pieces that kernels share."""
