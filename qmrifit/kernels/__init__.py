"""numba on arrays: no files, no BIDS.

`native`, `machine`, `cache`, `voxels` and `status` are plain Python. Every other module is numba source,
which is imported only to be compiled, and names its machine-code entry point `entry`.
"""
