"""Finding corrupted measurements, so that the samplers treat them as missing."""
