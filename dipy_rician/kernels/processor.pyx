"""What the processor can do. Compiled for the baseline, so that asking is always safe."""

cdef extern from "processor.h":
    bint runs_avx2()
    bint runs_avx512()


def supported():
    """The instruction sets that this processor runs, fastest first."""
    return ["avx512"] * bool(runs_avx512()) + ["avx2"] * bool(runs_avx2()) + ["portable"]
