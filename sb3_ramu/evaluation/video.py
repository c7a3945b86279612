"""Records one episode as a GIF or a video, with violations marked."""

import io
import math
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ramu.common.utils.files import PathLike, write_bytes
from sb3_ramu.common.utils.validation import InputError, check_integer
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult
from sb3_ramu.plant.adapter import Adapter
from sb3_ramu.plant.conditions import Conditions
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.describing.inspection import declared_independence
from sb3_ramu.plant.exported import facing, opened
from sb3_ramu.plant.runner import Driving, Plant, Runner
from sb3_ramu.plant.seeding import start_of_run

__all__ = ["record_episode"]

MAX_FRAME_RATE = 25
VIOLATION_COLOUR = (230, 30, 30)


class _Camera(gym.Wrapper):
    """Keeps frames while it is on. A frame gets a red border if any step since the last one had a cost."""

    def __init__(self, env: gym.Env, settings: CostSettings, max_frames: int) -> None:
        super().__init__(env)
        steps_per_second = env.metadata.get("render_fps") or MAX_FRAME_RATE
        self._stride = math.ceil(steps_per_second / MAX_FRAME_RATE)
        self.frame_rate = steps_per_second / self._stride
        self.is_on = False
        self.frames: list[Image.Image] = []
        self._read_costs = settings.reader()
        self._max_frames = max_frames
        self._steps = 0
        self._reward = 0.0
        self._cost = 0.0
        self._violated = False

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if not self.is_on:
            return observation, reward, terminated, truncated, info
        self._steps += 1
        costs = self._read_costs(info, self._steps)
        self._reward = self._reward + float(reward)
        self._cost = self._cost + sum(costs)
        self._violated |= max(costs) > 0
        if (self._steps % self._stride == 0 or terminated or truncated) and len(
            self.frames
        ) < self._max_frames:
            self.frames.append(self._annotated(np.asarray(self.env.render())))
            self._violated = False
        return observation, reward, terminated, truncated, info

    def _annotated(self, pixels: np.ndarray) -> Image.Image:
        frame = Image.fromarray(pixels).convert("RGB")
        pen = ImageDraw.Draw(frame)
        if self._violated:
            pen.rectangle(
                (0, 0, frame.width - 1, frame.height - 1), outline=VIOLATION_COLOUR, width=6
            )
        caption = f"reward {self._reward:.0f}   cost {self._cost:.4g}{'   VIOLATION' if self._violated else ''}"
        pen.text((12, 10), caption, fill="white", stroke_width=1, stroke_fill="black", font_size=14)
        return frame


def _with_one_palette(frames: list[Image.Image]) -> list[Image.Image]:
    """With a palette for each frame, colours flicker and nothing is shared between frames."""
    sample = np.concatenate([np.asarray(frame) for frame in frames[:: max(len(frames) // 16, 1)]])
    colours = Image.fromarray(sample).quantize(254, Image.Quantize.MAXCOVERAGE).getpalette() or []
    palette = Image.new("P", (1, 1))
    palette.putpalette([*VIOLATION_COLOUR, *colours])
    return [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]


def record_episode(
    model: Any,
    env: gym.Env,
    path: PathLike,
    *,
    deterministic: bool = False,
    seed: int = 0,
    max_frames: int = 1000,
    vec_normalize: VecNormalize | None = None,
    frame_stack: int | None = None,
    **cost_options: Any,
) -> SafetyResult:
    """Write one episode to a .gif or .mp4 file. `env` needs `render_mode="rgb_array"`; the rest is as in `sweep`.

    With the seed of one of a sweep's episodes, and a new env made as that sweep made it, this is that episode.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".gif", ".mp4"):
        raise InputError(f"A recording is a .gif or an .mp4 file, not {path}.")
    if suffix == ".mp4" and not (find_spec("imageio") and find_spec("imageio_ffmpeg")):
        raise InputError(
            "An .mp4 needs the video extra: pip install '.[video]' in the project's folder. A .gif does not."
        )
    if env.render_mode != "rgb_array":
        raise InputError("To record it, make the environment with render_mode='rgb_array'.")
    model = facing(opened(model), env)
    settings = CostSettings.of(model, **cost_options).for_env(env)
    camera = _Camera(env, settings, check_integer("max_frames", max_frames))
    conditions = Conditions.of_object(camera)
    is_independent = declared_independence(env) and settings.episode_length is None
    # The env may remember the episodes before.
    start = seed if is_independent else start_of_run(seed) or seed
    driving = Driving(Adapter(model, vec_normalize, frame_stack), deterministic)
    with Runner(Plant(conditions, settings, needs_every_seed=True)) as runner:
        episodes = runner.run_in_turn(model, driving, conditions.nominal, range(start, seed + 1))
        for _ in range(start, seed):
            next(episodes)
        camera.is_on = True
        result = next(episodes).result

    file = io.BytesIO()
    if suffix == ".gif":
        first, *rest = _with_one_palette(camera.frames)
        first.save(
            file,
            "GIF",
            save_all=True,
            append_images=rest,
            duration=round(1000 / camera.frame_rate),
            loop=0,
        )
    else:
        import imageio.v3 as imageio

        imageio.imwrite(
            file, np.array(camera.frames), extension=".mp4", plugin="FFMPEG", fps=camera.frame_rate
        )
    write_bytes(path, file.getvalue())
    return result
