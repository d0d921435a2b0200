import pickle

import cloudpickle
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort

from acss_ppl.base import pickling


def test_a_graph_that_is_deeper_than_pythons_stack_is_pickled_whole():
    first = last = pt.scalar("first")
    for _ in range(1500):
        last = pt.sin(last) + first
    with pytest.raises((pickle.PicklingError, RecursionError)):
        cloudpickle.dumps(last)

    new_last, new_first = pickle.loads(pickling.dumps((last, first)))

    nodes = list(toposort([new_last]))
    assert [node.op for node in nodes] == [node.op for node in toposort([last])]
    assert all(node.outputs[0].owner is node for node in nodes)
    assert all(node.inputs[1] is new_first for node in nodes[1::2])
