"""What gains will do on a network, worked out without running them."""

from .baselines import limit_rms_error, unfiltered_rms_error
from .networks import perfect_links, stand_in
from .predict import Prediction, predict

__all__ = [
    "Prediction",
    "limit_rms_error",
    "perfect_links",
    "predict",
    "stand_in",
    "unfiltered_rms_error",
]
