"""What safety costs: the reward and the cost of one policy at each price of cost."""

from typing import Any, NamedTuple

from sb3_ramu.common.utils.text import align


class FrontierPoint(NamedTuple):
    """
    :param price: By constraint, in reward per unit of cost
    :param reward: The mean of an episode, over the plants of the uncertainty
    :param cost: By constraint, the mean of an episode on its costliest plant
    :param is_chosen: Whether the model acts at this price
    """

    price: dict[str, float]
    reward: float
    cost: dict[str, float]
    episodes: int
    is_chosen: bool


class Frontier(tuple[FrontierPoint, ...]):
    """The prices that validation ran, the cheapest first. Print it for a table."""

    @classmethod
    def of(cls, rows: Any) -> "Frontier":
        return cls(FrontierPoint(*row) for row in rows)

    def __str__(self) -> str:
        if not self:
            return "No frontier has been measured. preset='auto' measures one at the end of a run that has a budget."
        names = list(self[0].cost)
        lines = [
            [
                *("price" if name == "cost" else f"price of {name}" for name in names),
                "reward",
                *names,
                "episodes",
                "",
            ]
        ]
        for point in self:
            numbers = [
                *(f"{x:.3g}" for x in point.price.values()),
                *(f"{x:.4g}" for x in (point.reward, *point.cost.values())),
            ]
            lines.append([*numbers, str(point.episodes), "chosen" if point.is_chosen else ""])
        return align(lines)

    __repr__ = __str__
