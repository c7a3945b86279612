"""From a Modelica model to a verdict on C code, in the working folder. Usage: tank_to_c.py [STEPS]

It needs the fmi extra, a C compiler, and OpenModelica's omc unless Tank.fmu is there already.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from sb3_ramu import RAMUSafe, sweep
from sb3_ramu.envs import FmuEnv
from sb3_ramu.export import export_c

if not Path("Tank.fmu").exists():
    shutil.copytree(
        Path(__file__).parent, "build", dirs_exist_ok=True, ignore=shutil.ignore_patterns("build")
    )
    subprocess.run(["omc", "build.mos"], cwd="build", check=True)
    shutil.move("build/Tank.fmu", "Tank.fmu")

env = FmuEnv(
    "Tank.fmu",
    observations=["level", "inflow"],
    actions={"valve": (0, 1)},
    step_size=0.5,
    episode_length=100,
    reward=lambda v: -abs(v["level"] - 1),
    cost=lambda v: v["level"] > 1.05,
    initial=lambda random: {"start_level": random.uniform(0.2, 0.8)},
)
uncertainty = {"area": (1.6, 2.4), "outlet": (0.024, 0.036)}
model = RAMUSafe("MlpPolicy", env, cost_budget=2, preset="auto", uncertainty=uncertainty, seed=0)
model.learn(int(sys.argv[1]) if sys.argv[1:] else 30_000)

export_c(model, "pilot.c")
# The compiled C controls the FMU, over the range that its file records.
found = sweep("pilot.c", env)
print(found)
