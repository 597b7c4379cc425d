"""A study's pools as plain data, and back."""

from botorch_crs._utils.checks import brief
from botorch_crs.observations.log import Json
from botorch_crs.study.pools import Pool, Pools
from botorch_crs.study.storage.values import decode, encode, is_opaque


def describe_pools(pools: Pools) -> dict[str, Json]:
    """Each distinct pool once, and which one each context has."""
    numbers = {pool: number for number, pool in enumerate(dict.fromkeys(pools.by_context))}
    return {
        "pools": [list(map(_encoded, pool.items)) for pool in numbers],
        "of_contexts": [numbers[pool] for pool in pools.by_context],
    }


def read_pools(description: dict[str, Json], retries: int) -> Pools:
    """Those of `describe_pools`."""
    distinct = [Pool(list(map(decode, items))) for items in description["pools"]]
    return Pools(tuple(distinct[number] for number in description["of_contexts"]), retries)


def _encoded(item: object) -> Json:
    data = encode(item)
    if is_opaque(data):
        raise TypeError(
            f"items has {brief(item)}, which is not plain data, and so cannot be recorded; give "
            "numbers or text, and have the simulator look each item up."
        )
    return data
