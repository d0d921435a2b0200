"""Advice in the language that the user wrote the model in.

Every model is tested as a PyMC model, so messages are written once, for PyMC. Results and errors
pass them through `in_language`. A test fails for any message whose PyMC has no entry here.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import ParamSpec, TypeVar

PYMC = "PyMC"
STAN = "Stan"
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_CENSORED_ROWS = (
    "`if (censored[n]) target += weibull_lccdf(t[n] | shape, scale); "
    "else t[n] ~ weibull(shape, scale);`"
)
_BUILT_IN = "Write it with Stan's built-in distributions"
_STAN_PHRASES = (
    # Censoring and truncation.
    (r'pm\.Censored\("t".*?observed=times\)', _CENSORED_ROWS),
    (r"with pm\.Censored, or in Stan with", "with"),
    (r"pm\.Censored\(\.\.\., upper=[^)]*\)", "the _lccdf of one less for those rows"),
    (r"pm\.Censored\(\.\.\., lower=[^)]*\)", "the _lcdf for those rows"),
    (r"a missing value, NaN", "a missing value, drop those rows"),
    (r"; or NaN, if it", "; or drop those rows, if it"),
    (r"a pm\.Censored variable", "a censored response"),
    (r"pm\.Censored", "an _lccdf or an _lcdf"),
    (r"pm\.Truncated\(\.\.\., lower=(\w+)\)(, or T\[.*?\] in Stan)?", r"T[\1, ]"),
    (r'pm\.Truncated\("y".*?observed=y\)', "`y ~ normal(mu, sigma) T[lower, upper];`"),
    (r"pm\.Truncated", "T[L, U]"),
    # Terms of the target, and densities of the user's own.
    (r"Potential 'target at line (\d+)( \(\d+\))?'", r"term at line \1"),
    (r"Potential 'constraint on ([^']*)'", r"bound on '\1'"),
    (r"\bPotential(s?)\b", r"term\1 of the target"),
    (r"declare them with observed=", "put them on the left of a sampling statement"),
    (r"a distribution of its own with observed=", "a sampling statement of its own"),
    (r"Write the dependence with pm\.AR or a pm\.CustomDist; in Stan, index", "Index"),
    (r'give pm\.CustomDist dtype="int64"', "declare them as int"),
    (r"Give (the|a) CustomDist a random=( or a dist=)? function", _BUILT_IN),
    (r"give it a random= or a dist= function", "write it with Stan's built-in distributions"),
    (r"the CustomDist had a random= or a dist= function", "it had one of Stan's built-in distributions"),
    (r"with pm\.CustomDist\(logp=[^)]*\)", "with an _lpdf of your own"),
    (r'pm\.Multinomial\("y".*?observed=counts\)', "`counts[s] ~ multinomial_logit(eta[s]);`"),
    (r" and that random= draws from it", ""),
    (r"Make (it|its logp) minus infinity outside the support", "Declare the data's bounds"),
    (r"\blogp\b", "log density"),
    (r"pm\.Categorical", "categorical"),
    (r"the observed variable itself, or its pm\.Data,", "the response itself"),
    (r", as by Bambi's weighted\(\),", ","),
    (r"pass acss\.Counted\(model\)", "repeat those rows"),
    (r", or give missing responses as NaN in a plain array, not in pm\.Data", ""),
    (r" If (they are|it holds) placeholders left by pm\.set_data[^.]*\.", ""),
    # Priors, operations and sampling.
    (r"on the whole line, such as pm\.Flat", "on the whole line, and no bounds"),
    (r"give (the|its) parameters an initval=( nearer the data)?", "centre the priors nearer the data"),
    (r"an initval= (nearer the data|at which the data are possible)", "an initval="),
    (r"Give (it|the parameters|its parameters) an initval=", "Centre the priors nearer the data"),
    (r", or raise its max_n_steps", ""),
    (r"Write it with pm\.math or pytensor\.tensor functions", "Write it with smoother functions"),
    (r"pm\.math\.switch", "the ?: operator"),
    (r" For a variational fit, pass its \.sample\(\)\.", ""),
    (r"pm\.sample", "Stan's sampler"),
    (r"\btarget_accept\b", "adapt_delta"),
)  # fmt: skip
"""Patterns with their replacements, which are applied in this order."""


def in_language(text: str, language: str) -> str:
    """Return a message with its PyMC put into `language`. A `NoVerdict` stays one."""
    if language != STAN:
        return text
    reworded = str(text)
    for pattern, replacement in _STAN_PHRASES:
        reworded = re.sub(pattern, replacement, reworded)
    return type(text)(reworded)


def errors_in_the_models_language(
    call: Callable[Arguments, Returned],
) -> Callable[Arguments, Returned]:
    """Decorate a public call whose first argument is `model`, so that its refusals are reworded."""

    @functools.wraps(call)
    def reworded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        try:
            return call(*args, **kwargs)
        except (TypeError, ValueError) as error:
            model = args[0] if args else kwargs.get("model")
            if error.args and isinstance(error.args[0], str):
                message = in_language(error.args[0], getattr(model, "language", PYMC))
                error.args = (message, *error.args[1:])
            raise

    return reworded
