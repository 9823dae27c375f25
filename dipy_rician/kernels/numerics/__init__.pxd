"""Arithmetic, linear algebra and random numbers on SIMD vectors. Start with lanes.pxd."""
