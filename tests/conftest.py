import os
from pathlib import Path

import pytest
import torch as th
from hypothesis import Phase, settings

from sb3_ramu.cli import main

th.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None, phases=[Phase.generate])
settings.load_profile("quick")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `sb3-ramu` in a scratch folder, checks its exit status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        capsys.readouterr()
        found = main([str(argument) for argument in arguments])
        output = capsys.readouterr()
        assert found == status, output.out + output.err
        if status == 2:
            assert output.err.count("\n") == 1
            return output.err
        return output.out

    return run
