"""The last step to the budget. Where a limit is ridden closely the model's cost can be far off, so real episodes decide."""

from sb3_ramu.synthesis.candidates import Candidate
from sb3_ramu.synthesis.improving import Improver
from sb3_ramu.synthesis.plan import MOST_OVERTIME
from sb3_ramu.synthesis.search import Search

REACH = 0.2
TIGHTER = 0.7  # times the load that was allowed
LOOSER = 1.25
MOST_BISECTIONS = 4  # each is another chance for a law to pass by luck


def finish(search: Search, improver: Improver) -> None:
    """Descend under a tighter or a looser allowance until one law is safe and a bolder one is not, and bisect between them."""
    search.clock.begin("taking the last step to the budget")
    plan = search.plan
    end = search.clock.spent + plan.finishing_time
    merit = search.yardstick.merit
    latest = improver.best()
    safe = None
    bold = None
    n_bisections = 0
    while True:
        search.screen(latest)
        if safe is not None and merit(latest.score) <= merit(safe.score):
            bold = None
        elif latest.is_safe:
            safe = latest
        else:
            bold = latest

        time_left = end - search.clock.spent
        if safe is None:
            if time_left < plan.round_time - MOST_OVERTIME * plan.seconds:
                return
            latest = _more_cautious(search, improver)
        elif bold is not None and merit(bold.score) > merit(safe.score):
            if time_left < 0 or n_bisections == MOST_BISECTIONS:
                return
            n_bisections += 1
            latest = search.add_candidate(safe.law.toward(bold.law, 0.5), improver.origin)
        else:
            if time_left < plan.round_time / 2:
                return
            improver.prices.allow(LOOSER)
            latest = improver.run_round(safe.law, REACH)


def _more_cautious(search: Search, improver: Improver) -> Candidate:
    """The best law that costs less than all that have failed. A tighter round adds one, but it too may go wrong."""
    failed = [candidate for candidate in improver.candidates if candidate.is_safe is False]
    nearest = min(reversed(failed), key=lambda candidate: candidate.score.load)
    improver.prices.allow(TIGHTER)
    tightened = improver.run_round(nearest.law, REACH)
    cheaper = [
        one
        for one in improver.candidates
        if one.is_safe is None and one.score.load < nearest.score.load
    ]
    return max(
        cheaper, key=lambda candidate: search.yardstick.merit(candidate.score), default=tightened
    )
