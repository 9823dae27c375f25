"""Maps and moments of the draws that a fit keeps. Unlike the samplers, they use float64."""
