"""Answers "which of these controllers is better, and is it safe?"."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_ramu.common.utils.files import PathLike
from sb3_ramu.common.utils.text import align, plain
from sb3_ramu.common.utils.validation import InputError, check_integer, check_number
from sb3_ramu.evaluation.presenting import tables
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.evaluation.sweeps import DEFAULT_DRAWS, sweep, system_of_model
from sb3_ramu.evaluation.traces import write_traces
from sb3_ramu.evaluation.verdicts.draws import Draws, Lead
from sb3_ramu.evaluation.verdicts.statement import at_confidence
from sb3_ramu.plant.costs import stated_budget
from sb3_ramu.plant.describing.making import EnvSource
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.exported import opened


@dataclass(frozen=True)
class Comparison:
    """Each controller's sweep, by name. Print it for a table, or pass it to `write_report`.

    :param is_interrupted: Ctrl-C stopped it, and these are the sweeps that had begun
    """

    sweeps: dict[str, SweepResult]
    is_interrupted: bool = False

    @property
    def paired(self) -> dict[str, Draws]:
        """The draws of those that met the same plants and seeds as the first."""
        first = next(iter(self.sweeps.values())).draws
        return {
            name: sweep.draws
            for name, sweep in self.sweeps.items()
            if first is not None and sweep.draws is not None and sweep.draws.is_paired_with(first)
        }

    @property
    def lead_doubt(self) -> str:
        """Why there are no leads, if the env rules them out."""
        return next((draws.lead_doubt for draws in self.paired.values() if draws.lead_doubt), "")

    @cached_property
    def leads(self) -> dict[str, Lead]:
        """Each one's mean episode reward less the first one's, on the same drawn plants and seeds, with its interval."""
        if self.lead_doubt or not self.paired:
            return {}
        first = next(iter(self.paired.values()))
        return {
            name: draws.lead_over(first, self.sweeps[name].confidence)
            for name, draws in self.paired.items()
        }

    def lead_assumption(self, name: str) -> str:
        draws = self.paired[name]
        if draws.reward_span is not None:
            return "Episode reward is bounded, so that interval holds whatever its distribution."
        widest = draws.widest_difference(next(iter(self.paired.values())))
        rarest = len(draws.points) / -math.log((1 - self.sweeps[name].confidence) / 2)
        return (
            f"Episode reward has no known bound, so this cannot rule out episodes in which the two differ by over "
            f"{plain(widest)}, and that come less than once in {rarest:.0f}. Give episode_reward_range for a guarantee."
        )

    def cells(self) -> list[list[str]]:
        """A header, and a row of text for each controller."""
        first = next(iter(self.sweeps))
        leads = self.leads
        names = list(self.sweeps[first].results[self.sweeps[first].worst].budgets)
        lines = [
            [
                "controller",
                "verdict",
                "reward",
                f"lead over {first}",
                *(f"chance of any {name}" for name in names),
            ]
        ]
        for name, result in self.sweeps.items():
            reward = "" if result.draws is None else plain(result.draws.result.mean_reward, 4)
            if name in leads and name != first:
                lead = "{} [{}, {}]".format(*(plain(value, sign="+") for value in leads[name]))
            else:
                lead = ""
            chances = [
                f"{estimate:.1%} (at most {upper:.1%})"
                for estimate, upper in result.violation_probability.values()
            ]
            lines.append([name, result.verdict, reward, lead, *(chances or [""] * len(names))])
        return lines

    def conclusions(self) -> list[str]:
        if self.lead_doubt:
            return [f"No lead is given. {self.lead_doubt}"]
        first = next(iter(self.sweeps))
        sentences = []
        for name, (lead, low, high) in list(self.leads.items())[1:]:
            level = at_confidence(self.sweeps[name].confidence)
            if low > 0 or high < 0:
                amount = f"{plain(abs(lead))} {'more' if lead > 0 else 'less'}"
                sentences.append(
                    f"{name} earns {amount} per episode than {first}, {level}. {self.lead_assumption(name)}"
                )
            else:
                sentences.append(
                    f"No difference in reward between {name} and {first} is shown, {level}."
                )
        return sentences

    def to_csv(self, path: PathLike) -> None:
        """Write every controller's episodes for `sb3-ramu report`, as `SweepResult.to_csv` does."""
        tables.write_table(
            path, [row for name, result in self.sweeps.items() for row in result.rows(name)]
        )
        write_traces(path, [result.details(name) for name, result in self.sweeps.items()])

    def __str__(self) -> str:
        answers = [f"{name}: {sweep.statement}" for name, sweep in self.sweeps.items()]
        return "\n\n".join(
            filter(None, [align(self.cells()), *answers, "\n".join(self.conclusions())])
        )


def compare(
    controllers: Mapping[str, Any],
    env: EnvSource | gym.Env | None = None,
    *,
    draws: int = DEFAULT_DRAWS,
    episode_reward_range: tuple[float, float] | None = None,
    **options: Any,
) -> Comparison:
    """Sweep several controllers over the same plants and seeds. Ctrl-C returns what has finished.

    :param controllers: By name, anything that `sweep` takes. Leads are over the first
    :param env: This, the uncertainty and the budget default to those of the first controller that records them
    :param draws: The episodes on plants drawn at random, which give the leads
    :param episode_reward_range: The least and the most that an episode can earn. With it, a lead carries a guarantee
    :param options: As in `sweep`
    """
    models = _opened(controllers)
    draws = check_integer("draws", draws, 2)
    reward_range = check_reward_range(episode_reward_range)
    options = _with_recorded(options, list(models.values()))
    # The one that knows its env goes first, and so is checked against it before any other runs there.
    trained = [name for name, model in models.items() if hasattr(model, "trained_on")][:1]
    sweeps: dict[str, SweepResult] = {}
    is_interrupted = False
    for name in dict.fromkeys([*trained, *models]):
        try:
            sweeps[name] = with_reward_range(
                sweep(models[name], env, draws=draws, **options), reward_range
            )
        except KeyboardInterrupt:
            if not sweeps:
                raise
            warnings.warn(
                f"The comparison was interrupted. It holds only {', '.join(sweeps)}.", stacklevel=2
            )
        is_interrupted = name not in sweeps or sweeps[name].is_interrupted
        if is_interrupted:
            break
        if name in trained and not isinstance(env, System):
            env = system_of_model(models[name], env).nominal()
    return Comparison({name: sweeps[name] for name in models if name in sweeps}, is_interrupted)


def check_reward_range(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    if np.shape(given) != (2,):
        raise InputError(
            f"episode_reward_range is the least and the most, as in (0, 1000), not {given!r}."
        )
    least = check_number("The least reward", given[0])
    return least, check_number("The most reward", given[1], f"({least}, inf)")


def with_reward_range(result: SweepResult, reward_range: tuple[float, float] | None) -> SweepResult:
    if reward_range is None or result.draws is None:
        return result
    least, most = reward_range
    rewards = result.draws.result.rewards
    slack = 1e-6 * (most - least)
    if rewards.min() < least - slack or rewards.max() > most + slack:
        raise InputError(
            f"Episodes earned {rewards.min():g} to {rewards.max():g}, outside episode_reward_range={reward_range}. "
            "Give a true range."
        )
    return replace(result, draws=replace(result.draws, reward_span=most - least))


def _opened(controllers: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(controllers, Mapping) or len(controllers) < 2:
        raise InputError('Give two controllers or more, by name, as in {"PID": pid, "new": model}.')
    in_a_table = {str(name).strip() for name in controllers} - {""}
    if len(in_a_table) < len(controllers):
        raise InputError(
            f"Give each controller a name of its own, apart from spaces around it, not {list(controllers)}."
        )
    return {str(name): opened(model) for name, model in controllers.items()}


def _with_recorded(options: dict[str, Any], models: list[Any]) -> dict[str, Any]:
    """What was not given is that of the first model that records it, so that all are judged alike."""
    names = ["cost_key", "missing_cost", "episode_length"]
    if options.get("parameter") is None and options.get("values") is None:
        names.append("uncertainty")
    recorded = {name: [getattr(model, name, None) for model in models] for name in names}
    recorded["cost_budget"] = [stated_budget(model) for model in models]
    return options | {
        name: next((value for value in [options.get(name), *values] if value is not None), None)
        for name, values in recorded.items()
    }
