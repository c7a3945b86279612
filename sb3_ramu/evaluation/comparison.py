"""Answers "which of these controllers is better, and is it safe?"."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from sb3_ramu.envs.making import EnvSource
from sb3_ramu.envs.system import System
from sb3_ramu.evaluation.presenting import tables
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.evaluation.running.exported import opened
from sb3_ramu.evaluation.running.traces import write_traces
from sb3_ramu.evaluation.sweeps import DEFAULT_DRAWS, sweep, system_of_model
from sb3_ramu.running.costs import UNKNOWN_BUDGET
from sb3_ramu.utils.files import PathLike
from sb3_ramu.utils.text import align
from sb3_ramu.utils.validation import InputError, check_integer
from sb3_ramu.verdicts.draws import Lead

_SHARED = ("uncertainty", "cost_budget", "cost_key", "missing_cost", "episode_length")


@dataclass(frozen=True)
class Comparison:
    """Each controller's sweep, by name. Print it for a table, or pass it to `write_report`."""

    sweeps: dict[str, SweepResult]

    @property
    def leads(self) -> dict[str, Lead]:
        """Each one's mean episode reward less the first one's, on the same drawn plants and seeds, with its interval."""
        first = next(iter(self.sweeps.values())).draws
        return {
            name: found.draws.lead_over(first, found.confidence)
            for name, found in self.sweeps.items()
            if first is not None and found.draws is not None and found.draws.is_paired_with(first)
        }

    def cells(self) -> list[list[str]]:
        """A header, and a row of text for each controller."""
        first, leads = next(iter(self.sweeps)), self.leads
        names = list(self.sweeps[first].results[self.sweeps[first].worst].budgets)
        lines = [["controller", "verdict", "reward", f"lead over {first}", *(f"chance of any {name}" for name in names)]]
        for name, found in self.sweeps.items():
            reward = "" if found.draws is None else f"{found.draws.result.mean_reward:.4g}"
            lead = "{:+.3g} [{:+.3g}, {:+.3g}]".format(*leads[name]) if name in leads and name != first else ""
            chances = [f"{estimate:.1%} (at most {upper:.1%})" for estimate, upper in found.violation_probability.values()]
            lines.append([name, found.verdict, reward, lead, *(chances or [""] * len(names))])
        return lines

    def conclusions(self) -> list[str]:
        first, said = next(iter(self.sweeps)), []
        for name, (lead, low, high) in list(self.leads.items())[1:]:
            level = f"at {100 * self.sweeps[name].confidence:g}% confidence"
            if low > 0 or high < 0:
                said.append(
                    f"{name} earns {abs(lead):.3g} {'more' if lead > 0 else 'less'} per episode than {first}, {level}."
                )
            else:
                said.append(f"No difference in reward between {name} and {first} is shown, {level}.")
        return said

    def to_csv(self, path: PathLike) -> None:
        """Write every controller's episodes for `sb3-ramu report`, as `SweepResult.to_csv` does."""
        tables.write_table(path, [row for name, found in self.sweeps.items() for row in found.rows(name)])
        write_traces(path, [found.details(name) for name, found in self.sweeps.items()])

    def __str__(self) -> str:
        answers = [f"{name}: {found.answer()}" for name, found in self.sweeps.items()]
        return "\n".join([align(self.cells()), *answers, *self.conclusions()])


def compare(
    controllers: Mapping[str, Any], env: EnvSource | gym.Env | None = None, *, draws: int = DEFAULT_DRAWS, **options: Any
) -> Comparison:
    """Sweep several controllers over the same plants and seeds.

    :param controllers: By name, anything that `sweep` takes. Leads are over the first
    :param env: This, the uncertainty and the budget default to those of the first controller that records them
    :param draws: The episodes on plants drawn at random, which give the leads
    :param options: As in `sweep`
    """
    if not isinstance(controllers, Mapping) or len(controllers) < 2:
        raise InputError('Give two controllers or more, by name, as in {"PID": pid, "new": model}.')
    models, draws = {str(name): opened(model) for name, model in controllers.items()}, check_integer("draws", draws, 2)
    for name in _SHARED:
        recorded = (getattr(model, name, None) for model in models.values())
        if options.get(name) is None and not (name == "uncertainty" and (options.get("parameter") or options.get("values"))):
            options[name] = next((value for value in recorded if value is not None and value is not UNKNOWN_BUDGET), None)
    # The one that knows its env goes first, and so is checked against it before any other runs there.
    knowing = [name for name, model in models.items() if hasattr(model, "trained_on")][:1]
    sweeps: dict[str, SweepResult] = {}
    for name in dict.fromkeys([*knowing, *models]):
        system = (
            env
            if not knowing or isinstance(env, System) or name == knowing[0]
            else system_of_model(models[knowing[0]], env).nominal()
        )
        sweeps[name] = sweep(models[name], system, draws=draws, **options)
        if sweeps[name].is_interrupted:
            break
    return Comparison({name: sweeps[name] for name in models if name in sweeps})
