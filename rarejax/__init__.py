from rarejax import noise
from rarejax.core.chain import Chain
from rarejax.core.finite import FiniteChain
from rarejax.core.jump import JumpProcess
