"""Meta-learning and model-free policy gradient for bisimlqr, on its public API alone."""

from bisimlqr_learning.maml import Maml
from bisimlqr_learning.zeroth_order import ZerothOrder

__all__ = ["Maml", "ZerothOrder"]
