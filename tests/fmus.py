"""Builds small FMUs, each with some behaviour that the standard allows or that real ones have."""

import inspect
import re
import subprocess
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import fmpy
from fmpy import fmi2, fmi3

from sb3_ramu.envs import FmuEnv

PLANT = (Path(__file__).parent / "data/plant.c.in").read_text()
LEVEL, PUSH, GAIN = (
    ("level", "output", "Real", 0, ""),
    ("push", "input", "Real", 0, ""),
    ("gain", "parameter", "Real", 1, ""),
)
FMI3_TYPES = [
    "Float32",
    "Float64",
    "Boolean",
    "String",
    *(f"{x}Int{bits}" for x in ("", "U") for bits in (8, 16, 32, 64)),
]
SCRATCH = tempfile.TemporaryDirectory()


def folder():
    return Path(tempfile.mkdtemp(dir=SCRATCH.name))


@cache
def stubs():
    """Every function of FMI, doing nothing unless the plant has its own."""
    names = {
        name
        for name in (*dir(fmi2.FMU2Slave), *dir(fmi3.FMU3Slave))
        if name[:4] in ("fmi2", "fmi3")
    }
    # An older FMPy names them so.
    quoted = re.findall(r"'fmi([23])(\w+)'", inspect.getsource(fmi2) + inspect.getsource(fmi3))
    names |= {f"fmi{version}{name}" for version, name in quoted} | {
        f"fmi3{x}et{kind}" for x in "GS" for kind in FMI3_TYPES
    }
    (source := folder() / "stubs.c").write_text(
        "".join(f"__attribute__((weak)) int {x}(void) {{ return 0; }}\n" for x in names)
    )
    subprocess.run(["cc", "-c", "-fPIC", source, "-o", source.with_suffix(".o")], check=True)
    return source.with_suffix(".o")


def fmu(version, variables=(LEVEL, PUSH, GAIN), abilities="", experiment="", library=None, **code):
    """By default, level' = gain * push. A variable is (name, causality, type, start, more attributes)."""
    parts = {
        "top": "",
        "create": "",
        "begin": "",
        "end": "",
        "free": "",
        "step": "x[0] += h * x[2] * x[1]",
        "reset": "fresh(p); p->ended = 0",
    }
    parts |= code | {"starts": ", ".join(str(variable[3]) for variable in variables)}
    here, entries, linked = folder(), [], []
    (here / "plant.c").write_text(
        re.sub("@([A-Z]+)@", lambda match: parts[match[1].lower()], PLANT)
    )
    if library:  # a second binary that the FMU brings along
        (here / "runtime.c").write_text(library)
        name = f"libruntime{here.name}.so"
        subprocess.run(
            ["cc", "-shared", "-fPIC", "runtime.c", f"-Wl,-soname,{name}", "-o", name],
            cwd=here,
            check=True,
        )
        linked = [name, "-Wl,-rpath,$ORIGIN"]
    subprocess.run(
        ["cc", "-w", "-shared", "-fPIC", "plant.c", stubs(), *linked, "-o", "plant.so", "-lm"],
        cwd=here,
        check=True,
    )
    for number, (name, causality, kind, start, more) in enumerate(variables):
        how = (
            "fixed" if causality == "parameter" else "continuous" if kind == "Real" else "discrete"
        )
        common = (
            f'name="{name}" valueReference="{number}" causality="{causality}" variability="{how}"'
        )
        common += ' initial="exact"' * (causality != "input")
        value = f'start="{str(bool(start)).lower() if kind == "Boolean" else start}" {more}'
        new = {"Real": "Float64", "Integer": "Int32"}.get(kind, kind)
        entries.append(
            f"<ScalarVariable {common}><{kind} {value}/></ScalarVariable>"
            if version == 2
            else f"<{new} {common} {value}/>"
        )
    with zipfile.ZipFile(here / "plant.fmu", "w") as archive:
        archive.writestr(
            "modelDescription.xml",
            f'<fmiModelDescription fmiVersion="{version}.0" modelName="plant" guid="1" instantiationToken="1">'
            f'<CoSimulation modelIdentifier="plant" {abilities}/><DefaultExperiment {experiment}/>'
            f"<ModelVariables>{''.join(entries)}</ModelVariables><ModelStructure/></fmiModelDescription>",
        )
        for binary in here.glob("*.so"):
            archive.write(
                binary,
                f"binaries/{fmpy.platform if version == 2 else fmpy.platform_tuple}/{binary.name}",
            )
    return here / "plant.fmu"


def plant(path, **changes):
    settings = {
        "observations": ["level"],
        "actions": {"push": (-1, 1)},
        "step_size": 1.0,
        "episode_length": 10,
    }
    return FmuEnv(
        path,
        **settings | {"reward": lambda v: -abs(v["level"] - 1), "cost": lambda v: 0.0} | changes,
    )


def episode(env, action, seed=None):
    """What each step returned."""
    env.reset(seed=seed)
    steps = [env.step(action)]
    while not any(steps[-1][2:4]):
        steps.append(env.step(action))
    return steps
