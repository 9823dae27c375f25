"""Detect which builds of the samplers this processor can run.

This module uses no optional instructions itself, so it is safe to import on any processor.
"""

cdef extern from "processor.h":
    bint runs_avx2()
    bint runs_avx512()


def supported():
    """Return the instruction sets that this processor runs, fastest first."""
    runs = {"avx512": runs_avx512(), "avx2": runs_avx2(), "portable": True}
    return [name for name in runs if runs[name]]
