"""What `design` returns, and its answer in plain words."""

import tempfile
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import pandas as pd

from sb3_ramu.common.utils.files import PathLike, check_writable, write_bytes
from sb3_ramu.common.utils.text import align, plain
from sb3_ramu.evaluation.comparison import Comparison
from sb3_ramu.evaluation.loops.results import UNSTABLE, Margins, side_by_side
from sb3_ramu.evaluation.presenting.step_plots import step_pngs
from sb3_ramu.evaluation.report import Part, report_files, write_page
from sb3_ramu.evaluation.verdicts.draws import Lead
from sb3_ramu.evaluation.verdicts.statement import Statement
from sb3_ramu.export.c_files import write_c
from sb3_ramu.plant.uncertainty.ranges import Uncertainty, describe
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.synthesis.gains import Gains
from sb3_ramu.synthesis.verifying import BASELINE, C_FILE, NEW

GAINS_FILE = "gains.csv"
CLEAR_MISFIT = 0.3  # under this, a loop's linear model is believed
ALIKE_VARIATION = 1.1  # times the baseline's
LEAST_DISK_GAIN = 1.5  # a disk margin under this is named, if the baseline has more
LEAST_WORTHWHILE_SHARE = 0.01  # of the baseline's shortfall or reward


@dataclass(frozen=True)
class Design:
    """Print it for the answer.

    :param origin: How the model came about
    :param gains: Its table of gains, if it is a linear law
    :param comparison: The final sweeps, of "new" and of any "baseline". None if the run was stopped before them
    :param margins: Of the same two, where the env allows them to be measured
    :param narrower_range: One over which the model is safe, if it is not over the whole
    :param stopped_by: What cut a stage short, if anything did
    :param doubts: Why a fitted plant can support no claim. Nothing was then designed
    :param repeat: The arguments with which `design` does the same again
    :param needed_lead: What the lead must be shown to exceed. It is more than 0 only on a fitted plant
    :param has_abandoned_task: It earns no more than an untrained policy that keeps the budget too
    :param step_rewards: The least and the most that a step was seen to earn
    :param best_reward: The most that an episode can earn, if that was stated
    """

    model: RAMUSafe
    origin: str
    has_baseline: bool
    repeat: dict[str, float]
    gains: Gains | None = None
    comparison: Comparison | None = None
    margins: dict[str, Margins] = field(default_factory=dict)
    narrower_range: Uncertainty | None = None
    stopped_by: BaseException | None = None
    doubts: tuple[str, ...] = ()
    ran_as_c: bool = False
    needed_lead: float = 0.0
    has_abandoned_task: bool = False
    step_rewards: tuple[float, float] = (0.0, 0.0)
    best_reward: float | None = None

    @property
    def is_safe(self) -> bool:
        """Whether the final episodes show it within budget over the whole range."""
        return (
            self.stopped_by is None
            and self.comparison is not None
            and self.comparison.sweeps[NEW].all_safe
        )

    @property
    def lead(self) -> Lead | None:
        """In mean episode reward over the baseline, on plants drawn from the range."""
        is_compared = self.comparison is not None and BASELINE in self.comparison.sweeps
        return self.comparison.leads.get(NEW) if self.comparison and is_compared else None

    @property
    def beats_baseline(self) -> bool:
        """Whether it is safe, and is also shown to earn more than the baseline."""
        is_ahead = self.lead is not None and self.lead.low > self.needed_lead
        return self.is_safe and is_ahead and not (self.has_abandoned_task or self.is_unstable)

    @property
    def is_unstable(self) -> bool:
        """Whether it is a regulator that would run away if it ran for longer than an episode."""
        loops = self.margins[NEW].loops if self.margins and self.model.integrate else []
        return any(loop.fault == UNSTABLE and loop.misfit < CLEAR_MISFIT for loop in loops)

    @property
    def lead_share(self) -> float | None:
        """The lead as a share of the baseline's shortfall, or of its reward where that is smaller and never negative."""
        return None if self.lead is None else self.lead.lead / self._lead_scale()[0]

    def _lead_scale(self) -> tuple[float, str]:
        """A reward's zero means something only if no step earns less, or none more."""
        assert self.comparison is not None
        draws = self.comparison.paired[BASELINE].result
        least, most = self.step_rewards
        best = most * float(draws.lengths.max())
        words = "what yours falls short of earning the best step's reward at every step"
        if self.best_reward is not None or most <= 0:
            best = self.best_reward or 0.0
            words = f"what yours falls short of {plain(best, 4)}"
        shortfall = best - draws.mean_reward
        if least >= 0 and not 0 < shortfall < draws.mean_reward:
            return max(draws.mean_reward, 1e-30), "what yours earns"
        return max(shortfall, 1e-30), words

    @property
    def statement(self) -> Statement:
        """The verdict on the new controller."""
        if self.doubts:
            headline = "NOT verified: this log cannot support a new controller, so keep yours."
            return Statement("undecided", headline, budgets={}, doubts=self.doubts)
        if self.comparison is None or self.stopped_by is not None:
            return Statement(
                "undecided",
                "NOT verified: the run was stopped, so do not deploy this controller.",
                budgets={},
            )
        return self.comparison.sweeps[NEW].statement

    def sentences(self) -> list[str]:
        said = [str(self.statement)]
        if isinstance(self.stopped_by, Exception):
            said.append(f"A stage failed with {type(self.stopped_by).__name__}: {self.stopped_by}")
        if self.doubts:
            return [*said, f"The model is only {self.origin}."]
        if self.comparison is None or self.stopped_by is not None:
            return [*said, f"This is the best that came before: {self.origin}."]
        if self.narrower_range is not None:
            said.append(
                f"It is shown to be safe over a narrower range: {describe(self.narrower_range)}."
            )
        if self.ran_as_c:
            tested = "its exported C"
        else:
            tested = "the model, since there is no C compiler for this machine"
        said.append(f"The new controller is {self.origin}. The verdict is on {tested}.")
        return said + self._advice()

    def _advice(self) -> list[str]:
        assert self.comparison is not None
        keep = " Keep your controller." if self.has_baseline else ""
        if self.has_abandoned_task:
            return [
                f"It earns no more than holding every action at mid-range does, so do not deploy it.{keep}"
            ]
        if self.is_unstable:
            return [f"Its loop is unstable on some of those plants, so do not deploy it.{keep}"]
        if self.has_baseline and self.comparison.lead_doubt:
            return [*self.comparison.conclusions(), keep.strip()]
        if self.lead is None:
            if self.is_safe and not self.has_baseline:
                return []
            return [f"Do not deploy it for this range.{keep}"]
        theirs = self.comparison.sweeps[BASELINE]
        said = [*self._on_lead(), *self._on_behaviour()]
        is_over_budget = not all(result.within_budget for result in theirs.results.values())
        if is_over_budget and not theirs.first_result.doubts:
            said.append(f"Your controller: {theirs.statement}")
        if self.beats_baseline and (self.lead_share or 0) < LEAST_WORTHWHILE_SHARE:
            return [*said, "The new controller is safe. Its lead is real, but too small to matter."]
        if self.beats_baseline:
            return [*said, "The new controller is safe, and ahead of yours."]
        if self.is_safe and is_over_budget:
            return [
                *said,
                "The new controller is not shown to be ahead: keep your controller only if you accept its cost.",
            ]
        return [
            *said,
            f"The new controller is not shown to be {'ahead' if self.is_safe else 'safe'}, so keep your controller.",
        ]

    def _on_lead(self) -> list[str]:
        assert self.comparison is not None and self.lead is not None
        theirs = self.comparison.sweeps[BASELINE]
        assert theirs.draws is not None
        lead, low, high = self.lead
        said = [
            f"It earns {plain(abs(lead))} {'more' if lead > 0 else 'less'} per episode than your controller's "
            f"{plain(theirs.draws.result.mean_reward, 4)} (a lead of {plain(low)} to {plain(high)}, "
            f"at {100 * theirs.confidence:g}% confidence)."
        ]
        scale, words = self._lead_scale()
        said.append(f"That is {plain(100 * abs(lead) / scale, 2)}% of {words}.")
        if low > 0:
            said.append(self.comparison.lead_assumption(NEW))
            if self.needed_lead:
                said.append(
                    f"On a fit, a lead under {plain(self.needed_lead)} may come from the fit's own errors."
                )
        return said

    def _on_behaviour(self) -> list[str]:
        """Where it is less calm than the baseline, or has less room."""
        said = []
        if self.margins:
            ours = self.margins[NEW]
            theirs = self.margins[BASELINE]
            variation = ours.nominal.total_variation / max(theirs.nominal.total_variation, 1e-9)
            if variation > ALIKE_VARIATION:
                said.append(f"It moves the actuators {variation:.2g} times as much.")
            if ours.worst.fault:
                said.append(f"On one plant it has no margin to show: {ours.worst.fault}.")
            elif ours.disk.gain[1] < min(LEAST_DISK_GAIN, theirs.disk.gain[1]):
                said.append(
                    f"Its margins are thin: on one plant its disk margin is a gain factor of only {ours.disk.gain[1]:.3g}, "
                    f"where yours has {theirs.disk.gain[1]:.3g}."
                )
            if ours.limit_cycle:
                said.append("It has a limit cycle.")
        if self.model.policy.overrides:
            said.append(
                "Like yours, it has overrides, which can hold an integrated error off zero."
            )
        return said

    def __str__(self) -> str:
        parts = []
        if self.lead is not None and self.comparison:
            parts.append(align(self.comparison.cells()))
        if self.margins:
            parts.append(align(side_by_side(self.margins)))
        if self.gains is not None:
            parts.append(str(self.gains))
        return "\n\n".join([*parts, "\n".join(self.sentences())])

    def how_to_repeat(self) -> str:
        arguments = ", ".join(f"{name}={value:.12g}" for name, value in self.repeat.items())
        return f"To repeat this run, pass {arguments}."

    def save(self, folder: PathLike) -> None:
        """Write model.zip, pilot.c and pilot.h, answer.txt, and if it was verified, episodes.csv and report.html.

        A linear law also gets gains.csv. A folder holds one run. The files of an earlier one move to a subfolder.
        """
        folder = Path(folder)
        check_writable(folder / "model.zip")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as staging:
            self._write(Path(staging))
            names = [path.name for path in Path(staging).iterdir()]
            _move_aside(folder, {*names, GAINS_FILE, *report_files(folder)})
            for name in names:
                Path(staging, name).replace(folder / name)

    def _write(self, folder: Path) -> None:
        self.model.save(folder / "model.zip")
        write_bytes(folder / "answer.txt", f"{self}\n{self.how_to_repeat()}\n".encode())
        verdict = self.statement.lines()
        if self.comparison is not None and self.stopped_by is None:
            if not self.ran_as_c:
                verdict.append("That verdict is on the model, and not on this code.")
            write_page(
                self.comparison, folder, opening=["\n".join(self.sentences())], parts=self._parts()
            )
        if self.gains is not None:
            header, *rows = self.gains.cells()
            table = pd.DataFrame(rows, columns=header).to_csv(index=False)
            write_bytes(folder / GAINS_FILE, table.encode())
        write_c(self.model, folder / C_FILE, verdict=verdict, gains=str(self.gains or ""))

    def _parts(self) -> list[Part]:
        parts = []
        if self.gains is not None:
            parts.append(Part("Gains", self.gains.cells(), self.gains.key(), {}))
        if self.margins:
            figures = step_pngs(self.margins)
            parts.append(Part("Margins and responses", side_by_side(self.margins), [], figures))
        return parts


def _move_aside(folder: Path, names: set[str]) -> None:
    earlier = [folder / name for name in sorted(names) if (folder / name).exists()]
    if not earlier:
        return
    subfolders = (folder / f"earlier-{number}" for number in count(1))
    subfolder = next(path for path in subfolders if not path.exists())
    subfolder.mkdir()
    for path in earlier:
        path.replace(subfolder / path.name)
