"""The commands ``dipy_fit_rician`` and ``dipy_fit_rician_dki``, and their DIPY workflows."""

from dipy_rician.workflows.cli import main, main_dki
from dipy_rician.workflows.flow import ReconstRicianFlow
from dipy_rician.workflows.kurtosis_flow import ReconstRicianDkiFlow

__all__ = ["ReconstRicianDkiFlow", "ReconstRicianFlow", "main", "main_dki"]
