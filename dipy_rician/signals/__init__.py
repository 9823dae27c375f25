"""Signal models: what θ means, and the maps that follow from it."""
