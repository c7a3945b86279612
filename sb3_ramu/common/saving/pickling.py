"""Opens what cloudpickle saved, and leaves the classes of the running program as they are."""

import io
import pickle
from functools import partial
from typing import Any

from sb3_ramu.common.migrations import place_of


class _Unpickler(pickle.Unpickler):
    """cloudpickle saves a script's class by value, with an id. If the class with that id is alive when the file is opened,
    it overwrites the class's methods with the saved ones, which see saved copies of the script's variables."""

    def __init__(self, data: bytes) -> None:
        super().__init__(io.BytesIO(data))
        self._alive: set[type] = set()

    def find_class(self, module: str, name: str) -> Any:
        function = super().find_class(*place_of(module, name))
        if module.startswith("cloudpickle") and name == "_make_skeleton_class":
            return partial(self._make_class, function)
        if module.startswith("cloudpickle") and name == "_class_setstate":
            return lambda made, state: made if made in self._alive else function(made, state)
        return function

    def _make_class(self, make: Any, *arguments: Any) -> type:
        *definition, _, extra = arguments
        made = make(*arguments)
        empty = make(*definition, None, extra)  # with no id, it is a new class
        if vars(made).keys() != vars(empty).keys():
            self._alive.add(made)
        return made


def unpickle(data: bytes) -> Any:
    return _Unpickler(data).load()
