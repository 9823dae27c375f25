"""The code that feeds the compiled samplers, the kernels, and gathers their draws. Not public.

Start with pipeline.py. It describes a voxel's posterior as a `Problem`, and how to sample it as
`Settings`. Independent voxels then go to voxelwise.py, and voxels that a prior ties to their
neighbours go to field/.

The notation is that of kernels/__init__.py. The *kernels' coordinates* are x = (θ, log σ), where θ
is log S0, the signal model's coefficients, and the log gain of each run after the first. A *row* is
a voxel's index in `Scan.voxels`.
"""
