"""From a plant, and the controller that its user has, to a verified controller. `pipeline` joins the stages.

Once this package is imported, `sb3_ramu.design` names it and not the function. So calling it calls the function.
"""

import sys
from types import ModuleType
from typing import Any

from sb3_ramu.design.pipeline import design
from sb3_ramu.design.result import Design

__all__ = ["Design", "design"]


class _Callable(ModuleType):
    def __call__(self, *args: Any, **kwargs: Any) -> Design:
        return design(*args, **kwargs)


sys.modules[__name__].__class__ = _Callable
