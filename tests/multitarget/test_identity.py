from itertools import pairwise

import numpy as np

from dswtorch.multitarget.identity import Sighting, link


def chains(spans, odds):
    """Link tracks with (first, last) steps of 0.04 s. `odds` has (last, first) as its keys."""
    starts, ends = (
        [Sighting(span[end], np.zeros(2), np.eye(2), 0.0, np.zeros(1)) for span in spans]
        for end in (0, 1)
    )

    def judge(earlier, later):
        return np.array([odds.get((one.step, later.step), -5.0) for one in earlier])

    return link(judge, starts, ends, 0.04, overlap=25)


def test_a_track_between_two_of_its_own_is_not_passed_over():
    odds = {(100, 105): 1.0, (300, 305): 1.0, (100, 305): 3.0}
    assert chains([(0, 100), (105, 300), (305, 400)], odds) == [[0, 1, 2]]


def test_each_track_of_a_chain_outlasts_the_one_before():
    spans = [(0, 100), (85, 95), (97, 200)]
    found = chains(spans, {(95, 97): 9.0, (100, 85): 1.0})
    assert [1, 2] in [chain[-2:] for chain in found]
    assert all(spans[a][1] < spans[b][1] for chain in found for a, b in pairwise(chain))
