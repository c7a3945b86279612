"""The figures of docs/deployment.md. Use a quiet machine.

Usage: python -m benchmarks.deployment c, which needs arm-none-eabi-gcc and qemu-system-arm for the Cortex-M4
       python -m benchmarks.deployment fmu FILE INPUT OUTPUT
"""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sb3_ramu import RAMUSafe
from sb3_ramu.envs.oven import Oven
from sb3_ramu.export import export_c, export_onnx

STEPS, ROUNDS = 2000, 15
LOOP = """#include "pilot.h"
static pilot_state state;
volatile float sink;
void loop(long count) {
    float observation[2] = {440.0f, 470.0f}, action[1];
    pilot_reset(&state);
    while (count--) { observation[0] += 0.001f; pilot_step(&state, observation, action); sink = action[0]; }
}
"""
# The vector table; the reset handler turns the FPU on, runs the loop, and ends QEMU by semihosting.
BOARD = """void loop(long);
void start(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xF << 20;
    loop(COUNT);
    __asm__("movs r0, #0x18; ldr r1, =0x20026; bkpt 0xAB");
}
__attribute__((section(".vectors"), used)) void *const vectors[] = {(void *)0x20008000, start};
"""
LAYOUT = """ENTRY(start) SECTIONS {
    .text 0 : { KEEP(*(.vectors)) *(.text*) *(.rodata*) }
    .bss 0x20000000 : { *(.data*) *(.bss*) }
}"""
CORTEX_M4 = "arm-none-eabi-gcc -std=c99 -O2 -mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16 -fno-math-errno -fstack-usage"


def shell(command: str, folder: Path) -> str:
    return subprocess.run(
        command.split(), cwd=folder, check=True, capture_output=True, text=True, timeout=120
    ).stdout


def median_ratio(
    first: Callable[[], object], second: Callable[[], object]
) -> tuple[float, float, float]:
    """Microseconds per step of each, and the median of their ratio, as they take turns."""
    times = np.zeros((ROUNDS, 2))
    for index in np.ndindex(times.shape):
        start = time.perf_counter()
        (first, second)[index[1]]()
        times[index] = 1e6 * (time.perf_counter() - start) / STEPS
    return *np.median(times, 0), np.median(times[:, 0] / times[:, 1])


def on_cortex_m4(folder: Path) -> str:
    (folder / "board.c").write_text(BOARD)
    (folder / "board.ld").write_text(LAYOUT)
    executed = []
    for count in (1, 11):
        shell(
            f"{CORTEX_M4} -DCOUNT={count} -nostartfiles -T board.ld board.c loop.c pilot.c -lm -o image",
            folder,
        )
        shell(
            "qemu-system-arm -M mps2-an386 -nographic -semihosting -singlestep -d exec,nochain -D trace -kernel image",
            folder,
        )
        executed.append((folder / "trace").read_text().count("Trace"))
    code, data, zeroed = map(
        int, shell("arm-none-eabi-size image", folder).splitlines()[1].split()[:3]
    )
    frames = {
        name: int(size)
        for name, size in re.findall(r":([\w.]+)\t(\d+)", (folder / "image-pilot.su").read_text())
    }
    stack = frames.pop("pilot_step") + max(frames.values(), default=0)
    return f"{(code + data) / 1000:.1f} kB | {data + zeroed + stack} B | {(executed[1] - executed[0]) // 10:,}"


def exported_c() -> None:
    import ctypes

    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    kinds: dict[str, Any] = {"without memory": {}, "with memory": {"memory": True}}
    for kind, settings in (
        kinds | {"with integral action and a rate limit": {"integrate": [0], "action_rate": 0.1}}
    ).items():
        model = RAMUSafe(
            "MlpPolicy", Oven(), cost_budget=5, preset="auto", seed=0, **settings
        ).learn(1500)
        with tempfile.TemporaryDirectory() as name:
            export_c(model, (folder := Path(name)) / "pilot.c")
            export_onnx(model, folder / "pilot.onnx")
            (folder / "loop.c").write_text(LOOP)
            shell("cc -std=c99 -O2 -shared -fPIC loop.c pilot.c -lm -o loop.so", folder)
            library, session = (
                ctypes.CDLL(folder / "loop.so"),
                onnxruntime.InferenceSession(folder / "pilot.onnx", options),
            )
            inputs = {
                entry.name: np.ones((1, entry.shape[1]), np.float32)
                for entry in session.get_inputs()
            }
            onnx, c, ratio = median_ratio(
                lambda session=session, inputs=inputs: [
                    session.run(None, inputs) for _ in range(STEPS)
                ],
                lambda library=library: library.loop(ctypes.c_long(STEPS)),
            )
            print(
                f"| {kind} | {on_cortex_m4(folder)} | {c:.2f} µs | {onnx:.1f} µs, or {ratio:.0f}× |"
            )


def fmu(path: str, sent: str, read: str) -> None:
    import fmpy
    from fmpy.simulation import instantiate_fmu

    from sb3_ramu.envs import FmuEnv

    env, action = (
        FmuEnv(
            path, [read], {sent: (0, 1)}, 0.01, 10**9, lambda v: -v[read], lambda v: v[read] > 1
        ),
        np.float32([0.5]),
    )
    env.reset()
    description = fmpy.read_model_description(path, validate=False)
    inputs, outputs = (
        [next(x.valueReference for x in description.modelVariables if x.name == name)]
        for name in (sent, read)
    )
    with tempfile.TemporaryDirectory() as folder:
        own, clock = (
            instantiate_fmu(fmpy.extract(path, folder), description, "CoSimulation"),
            iter(range(10**9)),
        )
        write, fetch = (
            getattr(own, verb + ("Real" if description.fmiVersion == "2.0" else "Float64"))
            for verb in ("set", "get")
        )
        getattr(own, "setupExperiment", lambda: None)()
        own.enterInitializationMode()
        own.exitInitializationMode()

        def loop() -> None:
            for _ in range(STEPS):
                write(inputs, [0.5])
                own.doStep(0.01 * next(clock), 0.01)
                fetch(outputs)

        ours, theirs, ratio = median_ratio(lambda: [env.step(action) for _ in range(STEPS)], loop)
        own.freeInstance()
    print(f"FmuEnv.step: {ours:.1f} µs. FMPy's loop: {theirs:.1f} µs. Ratio: {ratio:.2f}")


if __name__ == "__main__":
    fmu(*sys.argv[2:]) if sys.argv[1] == "fmu" else exported_c()
