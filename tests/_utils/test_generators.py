"""A quickly made generator has the seed sequence of `default_rng`."""

import copy
import pickle

import numpy as np
import pytest

from botorch_crs._utils.generators import default_generators, generator_for

SEED = 2**62 + 12345
OFFERED = [name for name in dir(np.random.SeedSequence) if not name.startswith("_")]
COPIES = {
    "itself": lambda rng: rng,
    "pickled": lambda rng: pickle.loads(pickle.dumps(rng)),
    "copied": copy.deepcopy,
    "seeded again": lambda rng: np.random.default_rng(rng.bit_generator.seed_seq),
}


def all_that_it_offers(rng):
    sequence = rng.bit_generator.seed_seq
    values = [getattr(sequence, name) for name in OFFERED]
    return [
        repr([value for value in values if not callable(value)]),
        repr(sequence),
        isinstance(sequence, np.random.SeedSequence),
        sequence.generate_state(4, np.uint64).tolist(),
        sequence.generate_state(7).tolist(),
        rng.spawn(1)[0].random(),
        rng.random(),
    ]


@pytest.mark.parametrize("children", [0, 2])
@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
def test_its_seed_sequence_offers_all_that_numpys_does(copied, children):
    [ours] = default_generators([SEED])
    theirs = np.random.default_rng(SEED)
    for rng in (ours, theirs):
        rng.spawn(children)
        rng.bit_generator.seed_seq.generate_state(4, np.uint64).fill(0)
    assert all_that_it_offers(copied(ours)) == all_that_it_offers(copied(theirs))


def test_a_baselines_generator_has_a_whole_seed_sequence_too():
    rng = generator_for(SEED, 1, 2)
    assert rng.bit_generator.seed_seq.spawn_key == ()
    assert pickle.loads(pickle.dumps(rng)).random() == rng.random()
