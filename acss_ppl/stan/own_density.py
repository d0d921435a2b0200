"""A density of the user's own, split into a term for each row of the response."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.laws import Claim, RowLaw, plain
from acss_ppl.stan.names import Declared
from acss_ppl.stan.nodes import KNOWN, MINUS_INFINITY, UNSET, ZERO, Dependents, ScalarGraph
from acss_ppl.stan.terms import Terms, exp_of
from acss_ppl.stan.text import NotRead

_MOST_CHANCES = 5_000_000
"""Rows times categories."""


def own_claim(
    nodes: ScalarGraph,
    response: Declared,
    bounds: dict[str, Array],
    terms: list[Terms],
    reads: Dependents,
) -> Claim:
    y, position = response.nodes, terms[0].statement.start
    if (
        nodes.summaries
        and nodes.ancestors(*(t.nodes for t in terms))[np.concatenate(nodes.summaries)].any()
    ):
        raise NotRead(f"this density reads a summary of all of {response.name}", position)
    for rank in range(min(y.ndim, 2)) if y.ndim else (0,):
        rows = y.reshape(-1, *y.shape[y.ndim - rank :])
        numbers = np.indices(rows.shape)[0] + 1
        latest, first = (
            nodes.latest_time(rows, numbers),
            nodes.latest_time(rows, len(rows) + 1 - numbers),
        )
        if all(np.all((latest + first)[t.nodes[reads[t.nodes]]] == len(rows) + 1) for t in terms):
            break
    else:
        raise NotRead(f"this density ties the rows of {response.name} together", position)
    kept, logs = _by_row(nodes, terms, latest)
    variate, sites = rows[kept - 1], tuple(dict.fromkeys((None, t.statement) for t in terms))
    if response.type.kind == "int" and not rank:
        limits = {side: nodes.value[bound] for side, bound in bounds.items()}
        if (law := _by_category(nodes, variate, logs, limits, reads)) is not None:
            return Claim(variate, law, logs, sites)
    for side, test in (("lower", "ge"), ("upper", "le")):
        if side in bounds:
            inside = nodes.apply(test, variate, bounds[side].reshape(rows.shape)[kept - 1])
            inside = nodes.apply("min", inside) if rank else inside
            logs = nodes.apply("where", inside, logs, MINUS_INFINITY)
    return Claim(variate, RowLaw("own", "", (logs,), rank=rank), logs, sites)


def _by_row(nodes: ScalarGraph, terms: list[Terms], row_of: Array) -> tuple[Array, Array]:
    """The rows that have terms, from 1, and the sum for each."""
    owners = [row_of[t.nodes] for t in terms]
    rows = np.setdiff1d(np.concatenate(owners), 0)
    keys, addends = [], []
    for each, own in zip(terms, owners, strict=True):
        weighted = each.weighted(nodes)
        keys.append(own[own > 0])
        addends.append(weighted[own > 0])
        if not (free := own == 0).any():
            continue
        # A term with no response in it goes to the row that its own turn of the loop reads.
        pairs = np.concatenate(
            [
                np.stack([t.iterations, o])[:, o > 0]
                for t, o in zip(terms, owners, strict=True)
                if t.statement is each.statement
            ],
            axis=1,
        )
        iterations, of_turn = np.unique(pairs, axis=1)
        if (
            np.unique(iterations).size == iterations.size
            and np.isin(each.iterations[free], iterations).all()
        ):
            keys.append(of_turn[np.searchsorted(iterations, each.iterations[free])])
            addends.append(weighted[free])
        elif free.sum() == rows.size:
            keys.append(rows)
            addends.append(weighted[free])
        else:
            share = nodes.apply("div", nodes.apply("sum", weighted[free]), nodes.literal(rows.size))
            keys.append(rows)
            addends.append(np.full(rows.size, share))
    return nodes.sum_by_key(np.concatenate(keys), np.concatenate(addends))


def _by_category(
    nodes: ScalarGraph, y: Array, logs: Array, limits: dict[str, Array], reads: Dependents
) -> RowLaw | None:
    """As a categorical, if it counts from 1 and indexes something, which then limits it."""
    used = nodes.ancestors(logs)
    widths = [
        batch.inputs[0].shape[-1]
        for batch in nodes.batches
        if batch.operation and batch.operation.name == "take" and used[batch.span].any()
    ]
    if not widths or nodes.value[y].min() < 1 or y.size * max(widths) > _MOST_CHANCES:
        return None
    values = np.arange(1, max(widths) + 4)
    table = _Substitution(nodes, y, reads).at(*np.broadcast_arrays(logs[:, None], values))
    is_possible = (table != UNSET) & (values <= np.max(limits.get("upper", np.inf)))
    if is_possible[:, -1].any() or not is_possible.any():
        return None
    count = np.flatnonzero(is_possible.any(axis=0))[-1] + 1
    chances = np.full(table.shape, ZERO)
    for k in range(count):
        if is_possible[:, k].any():
            chances[is_possible[:, k], k] = exp_of(nodes, table[is_possible[:, k], k])
    chances = chances[:, :count]
    return plain(
        "categorical", [nodes.apply("div", chances, nodes.apply("sum", chances)[:, None])], y.size
    )


class _Substitution:
    """Works nodes out again with known values for the response. What is out of range comes out unset."""

    def __init__(self, nodes: ScalarGraph, y: Array, reads: Dependents) -> None:
        self._dag, self._y, self._reads = nodes, y, reads

    def at(self, own: Array, values: Array) -> Array:
        nodes, found = self._dag, own.copy()
        changes = self._reads[own]
        pairs, inverse = np.unique(
            np.stack([own[changes], values[changes]]), axis=1, return_inverse=True
        )
        new = np.empty(pairs.shape[1], int)
        for mask in nodes.masks_by_kind(pairs[0]):
            new[mask] = self._of_one_kind(*pairs[:, mask])
        found[changes] = new[inverse.ravel()]
        return found

    def _of_one_kind(self, own: Array, values: Array) -> Array:
        nodes, batch = self._dag, self._dag.first_batch(own)
        if batch.operation is None:
            return nodes.constants(values)
        name, inputs = batch.operation.name, nodes.inputs(own)

        def again(x: Array) -> Array:
            return self.at(x, np.broadcast_to(values.reshape(-1, *[1] * (x.ndim - 1)), x.shape))

        if name in ("where", "take"):
            key = again(inputs[0 if name == "where" else 1])
            if np.all(nodes.status[key] == KNOWN):
                number = nodes.value[key]
                if name == "where":
                    return again(np.where(np.isnan(number), UNSET, np.where(number, *inputs[1:])))
                is_inside = (number >= 1) & (number <= inputs[0].shape[1])
                at = np.where(is_inside, number - 1, 0).astype(int)
                return again(np.where(is_inside, inputs[0][np.arange(own.size), at], UNSET))
        inputs = [again(x) for x in inputs]
        with np.errstate(all="ignore"):
            found = nodes.apply(batch.operation, *inputs).reshape(own.size, -1)
        is_unset = np.any([(x == UNSET).reshape(own.size, -1).any(axis=1) for x in inputs], axis=0)
        return np.where(is_unset, UNSET, found[np.arange(own.size), nodes.positions_in_result(own)])
