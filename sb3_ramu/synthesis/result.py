"""What `design` returns, and its answer in plain words."""

import tempfile
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from sb3_ramu.common.utils.files import PathLike, check_writable, write_bytes
from sb3_ramu.common.utils.text import align
from sb3_ramu.evaluation.comparison import Comparison
from sb3_ramu.evaluation.loops.margins import Margins
from sb3_ramu.evaluation.report import report_files, write_page
from sb3_ramu.evaluation.verdicts.draws import Lead
from sb3_ramu.evaluation.verdicts.statement import Statement
from sb3_ramu.export.c_files import write_c
from sb3_ramu.plant.uncertainty.ranges import Uncertainty, describe
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.synthesis.verifying import BASELINE, C_FILE, NEW

ALIKE_VARIATION = 1.1  # times the baseline's
LEAST_ROOM = 1.5  # a gain margin under this is named, if the baseline has more


@dataclass(frozen=True)
class Design:
    """Print it for the answer.

    :param origin: How the model came about
    :param comparison: The final sweeps, of "new" and of any "baseline". None if the run was stopped before them
    :param margins: Of the same two, where the env allows them to be measured
    :param narrower_range: One over which the model is safe, if it is not over the whole
    :param stopped_by: What cut a stage short, if anything did
    :param repeat: The arguments with which `design` does the same again
    :param needed_lead: What the lead must be shown to exceed. It is more than 0 only on a fitted plant
    :param has_abandoned_task: It earns no more than an untrained policy that keeps the budget too
    """

    model: RAMUSafe
    origin: str
    has_baseline: bool
    repeat: dict[str, float]
    comparison: Comparison | None = None
    margins: dict[str, Margins] = field(default_factory=dict)
    narrower_range: Uncertainty | None = None
    stopped_by: BaseException | None = None
    ran_as_c: bool = False
    needed_lead: float = 0.0
    has_abandoned_task: bool = False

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
        return self.is_safe and is_ahead and not self.has_abandoned_task

    @property
    def statement(self) -> Statement:
        """The verdict on the new controller."""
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
        if self.comparison is None or self.stopped_by is not None:
            return [*said, f"This is the best that came before: {self.origin}."]
        if self.narrower_range is not None:
            said.append(
                f"It is shown to be safe over a narrower range: {describe(self.narrower_range)}."
            )
        tested = (
            "its exported C"
            if self.ran_as_c
            else "the model, since there is no C compiler for this machine"
        )
        said.append(f"The new controller is {self.origin}. The verdict is on {tested}.")
        return said + self._advice()

    def _advice(self) -> list[str]:
        assert self.comparison is not None
        keep = " Keep your controller." if self.has_baseline else ""
        if self.has_abandoned_task:
            return [
                f"It earns no more than holding every action at mid-range does, so do not deploy it.{keep}"
            ]
        if self.has_baseline and self.comparison.lead_doubt:
            return [*self.comparison.conclusions(), keep.strip()]
        if self.lead is None:
            return (
                []
                if self.is_safe and not self.has_baseline
                else [f"Do not deploy it for this range.{keep}"]
            )
        theirs = self.comparison.sweeps[BASELINE]
        said = [*self._on_lead(), *self._on_behaviour()]
        is_over_budget = not all(result.within_budget for result in theirs.results.values())
        if is_over_budget and not theirs.first_result.doubts:
            said.append(f"Your controller: {theirs.statement}")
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
            f"It earns {_plain(abs(lead))} {'more' if lead > 0 else 'less'} per episode than your controller's "
            f"{_plain(theirs.draws.result.mean_reward, 4)} (a lead of {_plain(low)} to {_plain(high)}, "
            f"at {100 * theirs.confidence:g}% confidence)."
        ]
        if low > 0:
            said.append(self.comparison.lead_assumption(NEW))
            if self.needed_lead:
                said.append(
                    f"On a fit, a lead under {self.needed_lead:.3g} may come from the fit's own errors."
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
            if ours.worst.room < min(LEAST_ROOM, theirs.worst.room):
                said.append(
                    "Its margins are thin: on one plant it bears a change of the loop's gain by a factor of only "
                    f"{ours.worst.room:.3g}."
                )
            if ours.limit_cycle:
                said.append("It has a limit cycle.")
        if self.model.policy.overrides:
            said.append(
                "Like yours, it has overrides, which can hold an integrated error off zero."
            )
        return said

    def _margin_cells(self) -> list[list[str]]:
        tables = {name: measured.cells() for name, measured in self.margins.items()}
        header = [
            "",
            *(f"{name}, {title}" for name, table in tables.items() for title in table[0][1:]),
        ]
        rows = zip(*(table[1:] for table in tables.values()), strict=True)
        return (
            [
                header,
                *(
                    [row[0][0], *(cell for of_controller in row for cell in of_controller[1:])]
                    for row in rows
                ),
            ]
            if tables
            else []
        )

    def __str__(self) -> str:
        tables = [self.comparison.cells()] if self.lead is not None and self.comparison else []
        tables += (
            [[row for row in self._margin_cells() if row[0] != "plant"]] if self.margins else []
        )
        return "\n\n".join([*map(align, tables), "\n".join(self.sentences())])

    def how_to_repeat(self) -> str:
        arguments = ", ".join(f"{name}={value:.12g}" for name, value in self.repeat.items())
        return f"To repeat this run, pass {arguments}."

    def save(self, folder: PathLike) -> None:
        """Write model.zip, pilot.c and pilot.h, answer.txt, and if it was verified, episodes.csv and report.html.

        A folder holds one run. The files of an earlier one move to a subfolder.
        """
        folder = Path(folder)
        check_writable(folder / "model.zip")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as staging:
            self._write(Path(staging))
            names = [path.name for path in Path(staging).iterdir()]
            _move_aside(folder, {*names, *report_files(folder)})
            for name in names:
                Path(staging, name).replace(folder / name)

    def _write(self, folder: Path) -> None:
        self.model.save(folder / "model.zip")
        write_bytes(folder / "answer.txt", f"{self}\n{self.how_to_repeat()}\n".encode())
        verdict = self.statement.lines()
        if self.comparison is not None and self.stopped_by is None:
            if not self.ran_as_c:
                verdict.append("That verdict is on the model, and not on this code.")
            tables = {"Margins and response": self._margin_cells()} if self.margins else {}
            write_page(
                self.comparison, folder, opening=["\n".join(self.sentences())], tables=tables
            )
        write_c(self.model, folder / C_FILE, verdict=verdict)


def _move_aside(folder: Path, names: set[str]) -> None:
    earlier = [folder / name for name in sorted(names) if (folder / name).exists()]
    if not earlier:
        return
    subfolders = (folder / f"earlier-{number}" for number in count(1))
    subfolder = next(path for path in subfolders if not path.exists())
    subfolder.mkdir()
    for path in earlier:
        path.replace(subfolder / path.name)


def _plain(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"
