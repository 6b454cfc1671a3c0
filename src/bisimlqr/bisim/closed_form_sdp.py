"""The default solver of Lemma 2's inequalities, ``closed-form-sdp``."""

from typing import final

import attrs

from bisimlqr.bisim.sdp import ConvexSolver
from bisimlqr.registry import register


@final
@register("closed-form-sdp")
@attrs.frozen(kw_only=True)
class ClosedFormSdp(ConvexSolver):
    """The paper's closed-form rate, and the best M at that rate from a linear SDP.

    Parameters
    ----------
    backend : str or Backend
    margin : float
        The rate is (1 − ρ²)·(1 − margin). The margin is relative, so it suits any sample time.
    max_iterations : int, optional
        A cap per solve, in place of the backend's own.
    """
