"""The numbers that a fit holds: how they are gathered from the sampler, saved and exported.

reducer.py turns each chunk's draws into what is kept, and collector.py gathers that into the
`Estimates` of estimates.py. hdf5.py saves and reads them, and arviz.py exports the draws.
"""
