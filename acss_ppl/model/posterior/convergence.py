"""Whether chains of posterior draws have converged well enough for one draw to be taken from them.

A test needs one typical draw, and no precise estimate. So the limits here are wider than those for
reporting a posterior, and chains may disagree in ways that the data cannot tell apart, such as the
order of a mixture's components.

R-hat and the bulk effective sample size (ESS) are ArviZ's rank-normalised ones (Vehtari and others,
2021, *Bayesian Analysis* 16). They are computed for the log density, and for the few parameters whose
means differ most between half chains. A *trace* is one such quantity, of shape (chains, draws).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.compat import ess_and_rhat
from acss_ppl.base.errors import NoVerdict, listed
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import Chains, values_of
from acss_ppl.model.posterior.labels import symmetries
from acss_ppl.model.structure.hierarchy import Hierarchy

# Beyond any of these four limits there is no verdict.
POOR_R_HAT = 1.1
"""The customary limit. Half chains then lie about half a standard deviation from their mean."""
_MAX_DIVERGENT_SHARE = 0.2
"""Up to this share the study `poor_posteriors` finds the level kept. It has few runs with more."""
_MAX_STRAY_SHARE = 0.01
"""A stray draw makes a right model look wrong, so their share adds to the rate of false alarms."""
FEWEST_FOR_R_HAT = 8
"""ArviZ needs four draws in each half of a chain."""

# A draw is a stray if its log density is under the median by 6 robust standard deviations plus 10.
_STRAY_DEVIATIONS = 6.0
"""Among many parameters the log density is nearly normal."""
_STRAY_MARGIN = 10.0
"""Among few it has an exponential tail, which holds about e⁻¹⁰ of the draws beyond this."""

_NOTABLE_DIVERGENT_SHARE = 0.03
"""With more, the estimates may well be biased, and the user is told so."""

# Within these three limits our own sampling stops.
_GOOD_R_HAT = 1.05
_GOOD_DIVERGENT_SHARE = 0.01
_GOOD_ESS = 25

_N_TRACES = 3
"""So many parameters, or rows, get an R-hat."""
_MAX_DRAWS_EVALUATED = 500
"""Longer chains are thinned to this."""
_MAX_ROWS_EVALUATED = 500
_MAX_COMPONENTS = 10
"""In draws that come with no model, an axis this short may index a mixture's components."""
_LOG_DENSITY = "the log density"


@dataclass(frozen=True)
class Convergence:
    """The diagnostics of one set of chains."""

    divergences: float
    """The share of the steps that were divergent."""
    r_hat: float = np.nan
    """The largest one, or NaN where there is none."""
    ess: float = np.inf
    """The smallest one."""
    worst: str = ""
    """What has the largest R-hat, in words."""
    in_separate_modes: bool = False
    """Whether each chain mixes well by itself, though they disagree. More draws would not help."""
    stray_share: float = 0.0
    """The share of the draws whose log density is far below that of the others."""
    frozen: str = ""
    """The parameters that never moved, in words."""
    unchecked: str = ""
    """Why convergence could not be checked."""

    @property
    def is_scattered(self) -> bool:
        """Whether the draws are too unlike each other to come from one distribution."""
        return self.r_hat > POOR_R_HAT or self.stray_share > _MAX_STRAY_SHARE

    @property
    def has_failed(self) -> bool:
        """Whether a test that took its draw from these chains could give no verdict."""
        return bool(self.failure)

    @property
    def is_doubtful(self) -> bool:
        """Whether such a test would give no verdict, or a warning."""
        return self.has_failed or self.divergences > _NOTABLE_DIVERGENT_SHARE

    @property
    def shortfall(self) -> float:
        """The largest ratio of a diagnostic to its goal. Sampling may stop once it is at most 1."""
        if self.unchecked or self.frozen:
            return np.inf
        ratios = [
            (self.r_hat - 1) / (_GOOD_R_HAT - 1),
            _GOOD_ESS / self.ess,
            self.divergences / _GOOD_DIVERGENT_SHARE,
            self.stray_share / _MAX_STRAY_SHARE,
        ]
        return np.nanmax(ratios)

    @property
    def failure(self) -> str:
        """A sentence that says why no draw can be trusted, or an empty string."""
        signs = []
        if self.r_hat > POOR_R_HAT:
            modes = ", with chains in separate modes" if self.in_separate_modes else ""
            signs.append(f"R-hat is {self.r_hat:.2f} for {self.worst}{modes}")
        if self.stray_share > _MAX_STRAY_SHARE:
            signs.append(f"{self.stray_share:.0%} of its draws fit far worse than the others")
        if self.frozen:
            signs.append(f"{self.frozen} never moved")
        if self.divergences > _MAX_DIVERGENT_SHARE:
            signs.append(f"{self.divergences:.0%} of its steps were divergent")
        if signs:
            return f"The posterior has not converged: {' and '.join(signs)}."
        if self.unchecked:
            return f"The posterior could not be checked for convergence: {self.unchecked}."
        return ""

    def details(self, sampler: str, chain_and_position: list[int]) -> dict[str, Any]:
        """Return what a result says of its draw, whose chain and position are `chain_and_position`."""
        return {
            "posterior_sampler": sampler,
            "posterior_draw": chain_and_position,
            "posterior_r_hat": self.r_hat,
            "posterior_divergences": self.divergences,
        }

    def warnings(self, advice: str) -> list[str]:
        """Return the warnings of a test that takes its draw from these chains."""
        if self.has_failed:
            return [NoVerdict(f"{self.failure} The test needs a true draw from it. {advice}")]
        return self.warnings_about(
            "Estimates from it", "The test needs only one typical draw, and holds."
        )

    def warnings_about(self, results: str, closing: str) -> list[str]:
        """Return the warnings for `results` that average over these chains, such as "The estimates"."""
        if not self.is_doubtful:
            return []
        cause = self.failure or f"{self.divergences:.0%} of the posterior's steps were divergent."
        return [f"{cause} {results} may be off. {closing}"]


def diagnose(
    chains: Chains, hierarchy: Hierarchy, log_posterior: Tape, x: Array | None = None
) -> Convergence:
    """Diagnose chains of θ. Given the data `x`, differences that no row can tell are excused."""
    likelihood = hierarchy.likelihood
    divergences = chains.divergences
    theta = _thinned(chains.theta)
    if theta.shape[1] < FEWEST_FOR_R_HAT:
        return _too_short(theta.shape[1], divergences)
    log_density = values_of(log_posterior, theta)
    if not np.isfinite(log_density).all():
        return Convergence(
            divergences, unchecked="some of its draws are impossible under the model"
        )
    is_frozen = (np.ptp(theta, axis=(0, 1)) == 0) & ~likelihood.is_discrete
    if is_frozen.any():
        return Convergence(divergences, frozen=likelihood.names_of(1.0 * is_frozen))

    traces = {_LOG_DENSITY: log_density} | _parameter_traces(theta, likelihood)
    convergence = _diagnose_traces(traces, divergences)
    # The rows say little about the parameters above latent values. So with those the rows can
    # excuse only chains that mix well and have one log density, as when a factor's sign flips.
    may_be_excused = convergence.in_separate_modes or not hierarchy.latents
    if convergence.r_hat > _GOOD_R_HAT and may_be_excused and x is not None:
        traces = _row_traces(theta, likelihood, x)
        if hierarchy.latents:
            traces[_LOG_DENSITY] = log_density
        convergence = _excused_by(traces, convergence)
    return replace(convergence, stray_share=_stray_share(log_density))


def diagnose_by_name(
    values: Mapping[str, Array], divergences: float, log_density: Array | None = None
) -> Convergence:
    """Diagnose draws, each of shape (chains, draws, ...), of a model whose density cannot be read.

    Whole numbers, constants and values that are not finite are passed over. `log_density` is the
    one that the sampler recorded, if it did.
    """
    n_draws = min((draws.shape[1] for draws in values.values()), default=FEWEST_FOR_R_HAT)
    if n_draws < FEWEST_FOR_R_HAT:
        return _too_short(n_draws, divergences)
    candidates = {
        repr(name): _worst_entry(_thinned(draws))
        for name, draws in values.items()
        if draws.dtype.kind == "f" and draws.size
    }
    names = sorted(candidates, key=lambda name: -_disagreement(candidates[name]))[:_N_TRACES]
    traces = {name: candidates[name] for name in names if np.isfinite(candidates[name]).all()}
    if log_density is None or not np.isfinite(log_density).all():
        return _diagnose_traces(traces, divergences)

    log_density = _thinned(log_density)
    convergence = _diagnose_traces(traces | {_LOG_DENSITY: log_density}, divergences)
    if convergence.in_separate_modes:  # Modes of one height are most likely mirror images.
        convergence = _excused_by({_LOG_DENSITY: log_density}, convergence)
    return replace(convergence, stray_share=_stray_share(log_density))


def effective_draws(trace: Array) -> float:
    """Return the bulk ESS of one quantity, of shape (chains, draws). A constant's is infinite."""
    return _ess_and_r_hat(trace)[0] if np.ptp(trace) else np.inf


def _too_short(n_draws: int, divergences: float) -> Convergence:
    reason = f"a chain has only {n_draws} draw(s), and R-hat needs {FEWEST_FOR_R_HAT}"
    return Convergence(divergences, unchecked=reason)


def _thinned(draws: Array) -> Array:
    """Keep at most `_MAX_DRAWS_EVALUATED` evenly spaced draws of each chain."""
    # Division that rounds up.
    stride = -(-draws.shape[1] // _MAX_DRAWS_EVALUATED)
    return draws[:, ::stride]


def _stray_share(log_density: Array) -> float:
    """Return the share of draws far below the rest, as in a warm-up or in a chain that is lost.

    R-hat misses them while they are under about a tenth of all the draws.
    """
    spread = stats.median_abs_deviation(log_density, axis=None, scale="normal")
    floor = np.median(log_density) - _STRAY_DEVIATIONS * spread - _STRAY_MARGIN
    return float(np.mean(log_density < floor))


def _diagnose_traces(traces: dict[str, Array], divergences: float) -> Convergence:
    """Find the worst R-hat and the smallest ESS among `traces`, each of shape (chains, draws).

    Constant traces are skipped. The chains count as in separate modes if that R-hat is poor though each
    mixes alone. `divergences` is the share of divergent steps.
    """
    sizes = {}
    r_hats = {}
    for name, trace in traces.items():
        if np.ptp(trace) > 0:
            sizes[name], r_hats[name] = _ess_and_r_hat(trace)
    if not r_hats:  # The data leave one value for each parameter, and all are discrete.
        return Convergence(divergences)
    worst = max(r_hats, key=r_hats.__getitem__)
    in_separate_modes = r_hats[worst] > POOR_R_HAT and all(map(_mixes_alone, traces[worst]))
    return Convergence(divergences, r_hats[worst], min(sizes.values()), worst, in_separate_modes)


def _mixes_alone(chain: Array) -> bool:
    """Tell whether one chain, judged by itself, has a good ESS and R-hat."""
    ess, r_hat = _ess_and_r_hat(chain[None])
    return ess >= _GOOD_ESS and r_hat <= POOR_R_HAT


def _excused_by(invariants: dict[str, Array], convergence: Convergence) -> Convergence:
    """Return the diagnostics of traces that no symmetry changes, if they pass and are the better."""
    of_invariants = _diagnose_traces(invariants, convergence.divergences)
    is_better = of_invariants.r_hat <= min(POOR_R_HAT, convergence.r_hat)
    return of_invariants if is_better else convergence


def _parameter_traces(theta: Array, likelihood: Likelihood) -> dict[str, Array]:
    """Return the worst entries of θ, after sorting a mixture's components and leaving out its labels."""
    labels, exchangeable_sets = symmetries(likelihood)
    names = {parameter.name: [parameter.name] for parameter in likelihood.parameters}
    theta = theta.copy()
    for parameter in labels:
        theta[:, :, parameter.indices] = 0
    for parameters in exchangeable_sets:
        places = np.concatenate([parameter.indices for parameter in parameters])
        theta[:, :, places] = np.sort(theta[:, :, places], axis=-1)
        joint_name = [parameter.name for parameter in parameters]
        names |= dict.fromkeys(joint_name, joint_name)
    traces: dict[str, Array] = {}
    for entry in np.argsort(-_disagreement(theta))[:_N_TRACES]:
        name = next(p.name for p in likelihood.parameters if entry in p.indices)
        traces.setdefault(listed(names[name]), theta[:, :, entry])
    return traces


def _row_traces(theta: Array, likelihood: Likelihood, x: Array) -> dict[str, Array]:
    """Return the log likelihood of the worst rows, and of all the rows together."""
    tape = likelihood.rows.bind(x=x)
    points = theta.reshape(-1, theta.shape[-1])
    stride = -(-likelihood.layout.n_rows // _MAX_ROWS_EVALUATED)
    totals = []
    kept_rows = []
    for part in batches(len(points), tape.width):
        (terms,) = tape.batched((part.stop - part.start,), theta=points[part])
        totals.append(terms.sum(axis=1))
        kept_rows.append(terms[:, ::stride].copy())
    rows = np.concatenate(kept_rows).reshape(*theta.shape[:2], -1)
    worst = np.argsort(-_disagreement(rows))[:_N_TRACES]
    traces = {f"the likelihood of row {stride * row}": rows[:, :, row] for row in worst}
    return traces | {"the likelihood": np.concatenate(totals).reshape(theta.shape[:2])}


def _worst_entry(draws: Array) -> Array:
    """Return the trace of one variable's worst entry, sorting a short axis where that helps."""
    short_axes = [axis for axis in range(2, draws.ndim) if 1 < draws.shape[axis] <= _MAX_COMPONENTS]
    traces = []
    for version in [draws, *(np.sort(draws, axis=axis) for axis in short_axes)]:
        entries = version.reshape(*draws.shape[:2], -1)
        traces.append(entries[:, :, _disagreement(entries).argmax()])
    return min(traces, key=lambda trace: float(_disagreement(trace)))


def _disagreement(draws: Array) -> Array:
    """Return each entry's share of variance that lies between half chains. It is a cheap R-hat."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(halves.mean(axis=1).var(axis=0) / (draws.var(axis=(0, 1)) + 1e-300))


def _ess_and_r_hat(trace: Array) -> tuple[float, float]:
    """Return ArviZ's two numbers. A single chain is taken as two, its first half and its second."""
    chains = trace if len(trace) > 1 else trace[0, : trace.size // 2 * 2].reshape(2, -1)
    ess, r_hat = ess_and_rhat(chains)
    # ArviZ has none for values that differ only between half chains, which is the worst case.
    if np.isnan([ess, r_hat]).any() and np.ptp(chains):
        return 1.0, np.inf
    return ess, r_hat
