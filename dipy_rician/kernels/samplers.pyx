"""The samplers' entry points. This module is compiled once for each instruction set."""

import numpy as np

from dipy_rician.kernels.lanes cimport LANES

N_LANES = LANES

include "voxelwise.pxi"
include "field.pxi"
include "probes.pxi"
