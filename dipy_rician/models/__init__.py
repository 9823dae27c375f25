"""The registry of models. Each is one file, which registers it when it is imported here."""

from dipy_rician.models import tensor  # isort: skip
from dipy_rician.models import kurtosis

__all__ = ["kurtosis", "tensor"]
