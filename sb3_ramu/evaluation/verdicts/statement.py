"""A verdict with all that a reader must know of it. Every print, report and C header shows one of these."""

from collections.abc import Mapping
from dataclasses import dataclass

from sb3_ramu.evaluation.verdicts.evidence import Verdict

NO_BUDGET = "no budget was stated. Give cost_budget"


@dataclass(frozen=True)
class Statement:
    """Print it for the text, whose first line is the `headline`.

    :param budgets: By constraint. It is empty if none was stated, and the verdict is then "undecided"
    :param evidence: What was run, and what else it showed
    :param assumptions: What the verdict rests on, and no episode can show
    :param doubts: Why it cannot be "safe", whatever the episodes cost
    """

    verdict: Verdict
    headline: str
    budgets: dict[str, float]
    evidence: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def lines(self) -> list[str]:
        paragraphs = [
            self.headline,
            *self.doubts,
            " ".join(self.evidence),
            " ".join(self.assumptions),
        ]
        return [paragraph for paragraph in paragraphs if paragraph]

    def __str__(self) -> str:
        return "\n".join(self.lines())


def cost_name(constraint: str) -> str:
    if constraint == "cost":
        return "cost"
    return f"cost[{constraint}]" if constraint.isdigit() else f"{constraint} cost"


def budgets_in_words(budgets: Mapping[str, float]) -> str:
    """As in "the budget of 5", or "the budgets of 3 for offspec and 8 for flood"."""
    amounts = [
        f"{budget:g}"
        if name == "cost"
        else f"{budget:g} for {cost_name(name).removesuffix(' cost')}"
        for name, budget in budgets.items()
    ]
    return f"the budget{'s' * (len(amounts) > 1)} of {' and '.join(amounts)}"


def at_confidence(confidence: float) -> str:
    return f"at {100 * confidence:g}% confidence"
