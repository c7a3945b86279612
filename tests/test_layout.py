import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components


def test_no_modules_import_each_other_in_a_cycle():
    graph = pytest.importorskip("grimp").build_graph(
        "sb3_ramu", exclude_type_checking_imports=True, cache_dir=None
    )
    modules = sorted(graph.modules)
    imported = [graph.find_modules_directly_imported_by(module) for module in modules]
    _, labels = connected_components(
        np.array([[other in own for other in modules] for own in imported]), connection="strong"
    )
    assert not [
        module for module, label in zip(modules, labels, strict=True) if np.sum(labels == label) > 1
    ]
