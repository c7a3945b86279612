from sb3_ramu import envs
from sb3_ramu.ramu import RAMUSafe
__version__ = "0.1.0"
