"""Values as they are typed on the command line."""

import ast
from typing import Any

from sb3_ramu.experiments.hyperparams import parse_yaml


def typed_value(text: str, source: str) -> Any:
    """YAML, or a Python literal as RL Zoo's flags take. Nothing is executed."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return parse_yaml(text, source)
