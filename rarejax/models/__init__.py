"""Built-in worlds. Each brings its own event and level."""

from rarejax.models.admission import NetworkAdmission, QueueAdmission
from rarejax.models.breakdown import BreakdownQueue
from rarejax.models.call_admission import CallAdmission
from rarejax.models.gymnax_adapter import from_gymnax
from rarejax.models.puck import Mountain, Puck
from rarejax.models.three_state import ThreeState
from rarejax.models.loss_network import LossNetwork
from rarejax.models.ornstein_uhlenbeck import OrnsteinUhlenbeck
from rarejax.models.queues import MM1K, ErlangLoss, MMcK
from rarejax.models.tandem import Tandem

__all__ = [
    "MM1K",
    "BreakdownQueue",
    "ErlangLoss",
    "LossNetwork",
    "MMcK",
    "OrnsteinUhlenbeck",
    "Tandem",
]
