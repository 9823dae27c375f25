"""Arithmetic, linear algebra and random numbers in lanes. Nothing here knows of MRI."""
