"""Built-in worlds: models with their own event and level, and environments to learn in.

Each keeps the same contract as a user's model, and no algorithm knows of any. Read `queues.py`
first for a model, and `three_state.py` for an environment.
"""

from rarejax.models.admission import NetworkAdmission, QueueAdmission
from rarejax.models.breakdown import BreakdownQueue
from rarejax.models.call_admission import CallAdmission
from rarejax.models.gymnax_adapter import from_gymnax
from rarejax.models.loss_network import LossNetwork
from rarejax.models.network import Network
from rarejax.models.ornstein_uhlenbeck import OrnsteinUhlenbeck
from rarejax.models.puck import Mountain, Puck
from rarejax.models.queues import MM1K, ErlangLoss, MMcK
from rarejax.models.random_chain import random_mdp
from rarejax.models.tandem import Tandem
from rarejax.models.three_state import ThreeState

__all__ = [
    "BreakdownQueue",
    "CallAdmission",
    "ErlangLoss",
    "LossNetwork",
    "MM1K",
    "MMcK",
    "Mountain",
    "Network",
    "NetworkAdmission",
    "OrnsteinUhlenbeck",
    "Puck",
    "QueueAdmission",
    "Tandem",
    "ThreeState",
    "from_gymnax",
    "random_mdp",
]
