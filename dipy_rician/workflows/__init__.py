"""The command ``dipy_fit_rician``, and the DIPY workflow behind it."""

from dipy_rician.workflows.cli import main
from dipy_rician.workflows.flow import ReconstRicianFlow

__all__ = ["ReconstRicianFlow", "main"]
