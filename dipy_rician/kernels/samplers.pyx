"""The functions that Python calls. This module is compiled once for each instruction set."""

import numpy as np

from dipy_rician.kernels.numerics.lanes cimport LANES

N_LANES = LANES

include "voxel/entry_points.pxi"
include "mixture/entry_points.pxi"
include "field/entry_points.pxi"
include "outliers/entry_points.pxi"
include "draws/entry_points.pxi"
include "probes.pxi"
