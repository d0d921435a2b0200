"""A density that matches no distribution, kept as it is written, with a term for each row.

It becomes a `pm.CustomDist` with only a log density, whose normalisation the guards then judge. If
the response is a category that indexes something, as in `log(p[y[n]])`, the density is tabulated over
the categories instead, and becomes a `pm.Categorical`.

`ZERO`, `MINUS_INFINITY` and `UNSET` are the nodes of 0, −∞ and NaN. Nodes of one *kind* come from one
operation on inputs of the same shapes. The operation "take" has the inputs (options, index from 1), and
"where" has (condition, if true, if false).
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.stan.names import StanVariable
from acss_ppl.stan.nodes import KNOWN, MINUS_INFINITY, UNSET, ZERO, Dependents, ScalarGraph
from acss_ppl.stan.row_distributions import DensityTerm, RowDistribution, Site, plain_distribution
from acss_ppl.stan.terms import Terms, exp_of
from acss_ppl.stan.text import NotRead

_MAX_TABLE_SIZE = 5_000_000
"""For rows times categories. Each entry takes several new nodes."""
_EXTRA_CATEGORIES = 3
"""Values tried past the longest indexed vector. K cut points allow K + 1, and the last must fail."""


def custom_density_term(
    dag: ScalarGraph,
    response: StanVariable,
    bounds: dict[str, Array],
    all_terms: list[Terms],
    of_response: Dependents,
) -> DensityTerm:
    """Return the density that some terms give a response within its declared `bounds`.

    It raises `NotRead` unless each term reads at most one row of the response.
    """
    if dag.reads_a_summary(*(terms.nodes for terms in all_terms)):
        position = all_terms[0].statement.start
        raise NotRead(f"this density reads a summary of all of {response.name}", position)
    rows, row_of_node = _independent_rows(dag, response, all_terms, of_response)
    rank = rows.ndim - 1
    row_numbers, log_density = _sum_by_row(dag, all_terms, row_of_node)
    variate = rows[row_numbers - 1]
    sites = tuple(dict.fromkeys(Site(None, terms.statement) for terms in all_terms))

    if response.type.kind == "int" and not rank:
        largest = np.max(dag.value[bounds["upper"]]) if "upper" in bounds else np.inf
        categorical = _as_categorical(dag, variate, log_density, largest, of_response)
        if categorical is not None:
            return DensityTerm(variate, categorical, log_density, sites)
    for side, test in (("lower", "ge"), ("upper", "le")):
        if side in bounds:
            is_inside = dag.apply(test, variate, bounds[side].reshape(rows.shape)[row_numbers - 1])
            if rank:
                is_inside = dag.apply("min", is_inside)
            log_density = dag.apply("where", is_inside, log_density, MINUS_INFINITY)
    distribution = RowDistribution("custom", "", (log_density,), rank=rank)
    return DensityTerm(variate, distribution, log_density, sites)


def _independent_rows(
    dag: ScalarGraph, response: StanVariable, all_terms: list[Terms], of_response: Dependents
) -> tuple[Array, Array]:
    """Split the response into scalars, or else into vectors, such that no term reads two of them.

    Return those rows, and for every node the number, from 1, of the row that it reads, or else 0.
    """
    y = response.nodes
    readers = np.concatenate([terms.nodes[of_response[terms.nodes]] for terms in all_terms])
    for rank in (0, 1) if y.ndim > 1 else (0,):
        rows = y.reshape(-1, *y.shape[y.ndim - rank :])
        numbers = np.indices(rows.shape)[0] + 1
        # `latest_time` gives each node the largest number among the rows that it reads, or 0. With the
        # numbers reversed it finds the smallest.
        last_row = dag.latest_time(rows, numbers)
        first_row = len(rows) + 1 - dag.latest_time(rows, len(rows) + 1 - numbers)
        if np.array_equal(first_row[readers], last_row[readers]):
            return rows, last_row
    position = all_terms[0].statement.start
    raise NotRead(f"this density ties the rows of {response.name} together", position)


def _sum_by_row(
    dag: ScalarGraph, all_terms: list[Terms], row_of_node: Array
) -> tuple[Array, Array]:
    """Return the numbers of the rows that have terms, and the node of each one's sum.

    A term that reads no row goes to the row that its iteration reads. Failing that, such terms are
    dealt out in order if there is one for each row, and otherwise their sum is shared equally.
    """
    row_numbers = np.setdiff1d(np.concatenate([row_of_node[t.nodes] for t in all_terms]), 0)
    keys = []
    addends = []
    for terms in all_terms:
        weighted = terms.weighted(dag)
        rows = row_of_node[terms.nodes]
        keys.append(rows[rows > 0])
        addends.append(weighted[rows > 0])
        is_loose = rows == 0
        if not is_loose.any():
            continue
        loose = weighted[is_loose]
        by_iteration = _rows_by_iteration(terms[is_loose], all_terms, row_of_node)
        if by_iteration is None and loose.size != row_numbers.size:
            share = dag.apply("div", dag.apply("sum", loose), dag.literal(row_numbers.size))
            loose = np.full(row_numbers.size, share)
        keys.append(row_numbers if by_iteration is None else by_iteration)
        addends.append(loose)
    return dag.sum_by_key(np.concatenate(keys), np.concatenate(addends))


def _rows_by_iteration(loose: Terms, all_terms: list[Terms], row_of_node: Array) -> Array | None:
    """Return the row that each term's iteration of its statement reads, if each reads exactly one."""
    siblings = [terms for terms in all_terms if terms.statement is loose.statement]
    pairs = np.hstack(
        [np.stack([terms.iterations, row_of_node[terms.nodes]]) for terms in siblings]
    )
    iterations, rows = np.unique(pairs[:, pairs[1] > 0], axis=1)
    has_one_row_each = np.unique(iterations).size == iterations.size
    if has_one_row_each and np.isin(loose.iterations, iterations).all():
        return rows[np.searchsorted(iterations, loose.iterations)]
    return None


def _as_categorical(
    dag: ScalarGraph, y: Array, log_density: Array, largest: float, of_response: Dependents
) -> RowDistribution | None:
    """Return a categorical distribution, if y counts from 1 and indexes something, which limits it.

    `y` and `log_density` have a node for each row, and `largest` is y's declared upper bound. It returns
    None if y does not, or if the table of rows by categories would be too large.
    """
    is_used = dag.ancestors(log_density)
    indexed_lengths = [
        batch.inputs[0].shape[-1]
        for batch in dag.batches
        if batch.operation and batch.operation.name == "take" and is_used[batch.span].any()
    ]
    longest = max(indexed_lengths, default=0)
    if not indexed_lengths or dag.value[y].min() < 1 or y.size * longest > _MAX_TABLE_SIZE:
        return None
    categories = np.arange(1, longest + _EXTRA_CATEGORIES + 1)
    substitution = _Substitution(dag, of_response)
    table = substitution.at(*np.broadcast_arrays(log_density[:, None], categories))
    is_possible = (table != UNSET) & (categories <= largest)
    # If the last value tried is possible, then no index limits y.
    if is_possible[:, -1].any() or not is_possible.any():
        return None

    possible_columns = np.flatnonzero(is_possible.any(axis=0))
    weights = np.full((y.size, possible_columns[-1] + 1), ZERO)
    for k in possible_columns:
        weights[is_possible[:, k], k] = exp_of(dag, table[is_possible[:, k], k])
    probabilities = dag.apply("div", weights, dag.apply("sum", weights)[:, None])
    return plain_distribution("categorical", [probabilities], y.size)


class _Substitution:
    """Builds nodes again with known numbers for the response. An index out of range gives `UNSET`."""

    def __init__(self, dag: ScalarGraph, of_response: Dependents) -> None:
        self._dag = dag
        self._of_response = of_response

    def at(self, nodes: Array, values: Array) -> Array:
        """Return each node as it would be, had the one row that it reads held the matching value."""
        changes = self._of_response[nodes]
        pairs = np.stack([nodes[changes], values[changes]])
        distinct, inverse = np.unique(pairs, axis=1, return_inverse=True)
        rebuilt = np.empty(distinct.shape[1], int)
        for mask in self._dag.masks_by_kind(distinct[0]):
            rebuilt[mask] = self._of_one_kind(*distinct[:, mask])
        result = nodes.copy()
        result[changes] = rebuilt[inverse.ravel()]
        return result

    def _of_one_kind(self, nodes: Array, values: Array) -> Array:
        """Rebuild `nodes`, which share one operation, with each one's response set to its value."""
        dag = self._dag
        operation = dag.first_batch(nodes).operation
        # A leaf that reads the response is the response itself.
        if operation is None:
            return dag.constants(values)
        inputs = dag.inputs(nodes)

        def rebuilt(x: Array) -> Array:
            return self.at(x, np.broadcast_to(values.reshape(-1, *[1] * (x.ndim - 1)), x.shape))

        if operation.name in ("where", "take"):  # Only the option that is taken is built.
            selector = rebuilt(inputs[0] if operation.name == "where" else inputs[1])
            if np.all(dag.status[selector] == KNOWN):
                return rebuilt(_selected(operation.name, inputs, dag.value[selector]))
        inputs = [rebuilt(x) for x in inputs]
        with np.errstate(all="ignore"):
            results = dag.apply(operation, *inputs).reshape(nodes.size, -1)
        results = results[np.arange(nodes.size), dag.positions_in_result(nodes)]
        is_unset = np.any(
            [(x == UNSET).reshape(nodes.size, -1).any(axis=1) for x in inputs], axis=0
        )
        return np.where(is_unset, UNSET, results)


def _selected(name: str, inputs: list[Array], selector: Array) -> Array:
    """Return the options that a "where" or a "take" picks, given its condition's or index's values."""
    if name == "where":
        return np.where(np.isnan(selector), UNSET, np.where(selector, *inputs[1:]))
    options = inputs[0]
    is_inside = (selector >= 1) & (selector <= options.shape[1])
    columns = np.where(is_inside, selector - 1, 0).astype(int)
    return np.where(is_inside, options[np.arange(len(options)), columns], UNSET)
