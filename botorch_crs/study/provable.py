"""Which guarantees a study refuses."""

from botorch_crs._utils.checks import brief
from botorch_crs.goals.claims import check_room_for_claims
from botorch_crs.goals.question import Question
from botorch_crs.study.pools import Pools


def check_provable(question: Question, pools: Pools | None) -> None:
    """Refuse a guarantee that a study could not prove."""
    goal = question.goal
    check_room_for_claims(goal, question.space.shape)
    unbounded = [name for name in goal.simulated if name not in goal.ranges]
    if pools is not None and unbounded:
        raise ValueError(
            f"guarantee={goal.guarantee:g} needs bounds for {brief(unbounded)}, since a pool's "
            "values are fixed numbers and not normal draws; give the goal `bounds`."
        )
