"""The three commands, and the DIPY workflows of two of them."""

from dipy_rician.workflows.commands.bids_app import main_bids
from dipy_rician.workflows.commands.cli import main, main_dki
from dipy_rician.workflows.commands.kurtosis import ReconstRicianDkiFlow
from dipy_rician.workflows.commands.tensors import ReconstRicianFlow

__all__ = ["ReconstRicianDkiFlow", "ReconstRicianFlow", "main", "main_bids", "main_dki"]
