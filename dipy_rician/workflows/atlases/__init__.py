"""Bring an atlas onto a scan's grid, check that it fits there, and draw it."""
