"""Small programs that share one data set, and what each must be read as."""

# ruff: noqa: E501
import numpy as np

import acss_ppl as acss

RNG = np.random.default_rng(0)
N = 24
J = 6
DATA = {
    "N": N,
    "J": J,
    "x": RNG.normal(size=N),
    "X": RNG.normal(size=(N, 2)),
    "g": RNG.permutation(N) % J + 1,
    "len": [2, 5, 3, 6, 4, 4],
    "cens": RNG.integers(0, 2, N),
    "y": RNG.normal(size=N),
    "t": RNG.gamma(2, size=N) + 0.1,
    "h": RNG.gamma(2, size=N) * RNG.integers(0, 2, N),
    "k": RNG.poisson(3, N) * RNG.integers(0, 2, N),
    "m": RNG.poisson(3, N) + 1,
    "c": RNG.integers(1, 4, N),
    "Y": RNG.normal(size=(N, 2)),
    "counts": RNG.poisson(3, (N, 3)),
}
DECLARATIONS = """int N; int J; vector[N] x; matrix[N, 2] X; array[N] int g; array[J] int len;
array[N] int cens; vector[N] y; vector<lower=0>[N] t; vector<lower=0>[N] h; array[N] int<lower=0> k;
array[N] int m; array[N] int c; array[N] vector[2] Y; array[N, 3] int counts;"""


def code_of(model, parameters="", before="", functions="", transformed="", after=""):
    return f"""functions {{ {functions} }}
data {{ {DECLARATIONS} }}
transformed data {{ {before} }}
parameters {{ real a; real b; real<lower=0> s; {parameters} }}
transformed parameters {{ {transformed} }}
model {{ a ~ normal(0, 2); b ~ normal(0, 2); s ~ exponential(1);
{model} }}
generated quantities {{ {after} }}"""


def program(*parts, data=None, observed=None, replicated=None, **named):
    return acss.StanProgram(code_of(*parts, **named), DATA | (data or {}), observed, replicated)


def kinds_of(model):
    """Return the kind of each variable, such as {"y": "Normal"}, and the number of any Potentials."""
    return {
        rv.name: type(rv.owner.op).__name__.removesuffix("RV").strip("_").split("_")[0]
        for rv in model.basic_RVs
    } | ({"potentials": len(model.potentials)} if model.potentials else {})


P = "real<lower=0, upper=1> p;"
U = "vector[J] u;"
LINE = "y ~ normal(a + b * x, s);"
ZEROS = """for (n in 1:N) if (k[n] == 0) target += {}; else target += log1m(p) + poisson_log_lpmf(k[n] | a){};"""
FORMS = {
    "a loop with locals": (
        {"y": "Normal"},
        "vector[N] mu; for (n in 1:N) { real v = b * x[n]; mu[n] = a; mu[n] += v; y[n] ~ normal(mu[n], s); }",
    ),
    "an if on data, and continue": (
        {"y": "StudentT"},
        "for (n in 1:N) { if (cens[n]) { y[n] ~ student_t(3, a, s); continue; } y[n] ~ student_t(5, b, s); }",
    ),
    "ragged groups": (
        {"y": "Normal", "u": "Normal"},
        "int at = 1; u ~ normal(a, 1); for (j in 1:J) { segment(y, at, len[j]) ~ normal(u[j], s); at += len[j]; }",
        U,
    ),
    "while and break": (
        {"y": "Normal"},
        "int n = 0; while (1) { n += 1; if (n > N) break; y[n] ~ normal(a + b * (n > 1 ? x[n - 1] : 0), s); }",
    ),
    "a sum in a local": (
        {"y": "Normal"},
        "real lp = 0; for (n in 1:N) lp = lp + normal_lpdf(y[n] | a + b * x[n], s); target += lp;",
    ),
    "a scale that is set by the data": ({"y": "Normal"}, "y ~ normal(mean(y) + a, s * sd(y));"),
    "a standardised response": (
        {"z": "Normal"},
        "z ~ normal(a + b * x, s);",
        "",
        "vector[N] z = (y - mean(y)) / sd(y);",
    ),
    "a residual": ({"y": "Normal"}, "y - a - b * x ~ normal(0, s);"),
    "a logged response": ({"log(t)": "Normal"}, "log(t) ~ normal(a + b * x, s);"),
    "two responses": ({"x": "Normal", "y": "Normal"}, "x ~ normal(a, 1);" + LINE),
    "a GLM": ({"k": "NegBinomial"}, "k ~ neg_binomial_2_log_glm(X, a, w, s);", "vector[2] w;"),
    "a categorical GLM": (
        {"c": "Categorical"},
        "c ~ categorical_logit_glm(X, v, W); to_vector(W) ~ std_normal(); v ~ normal(0, 3);",
        "vector[3] v; matrix[2, 3] W;",
    ),
    "ordered cut points": (
        {"c": "Categorical", "cut": "Normal"},
        "c ~ ordered_logistic(b * x, cut); cut ~ normal(0, 3);",
        "ordered[2] cut;",
    ),
    "a multinomial": (
        {"counts": "Multinomial", "w": "Dirichlet"},
        "for (n in 1:N) counts[n] ~ multinomial(w);",
        "simplex[3] w;",
    ),
    "truncation by T": ({"t": "TruncatedNormal"}, "for (n in 1:N) t[n] ~ normal(a + b * x[n], s) T[0, ];"),
    "truncation by hand": (
        {"t": "Truncated"},
        "for (n in 1:N) target += lognormal_lpdf(t[n] | a + b * x[n], s) - log_diff_exp("
        "lognormal_lcdf(20 | a + b * x[n], s), lognormal_lcdf(0.05 | a + b * x[n], s));",
    ),
    "truncated counts": ({"m": "Truncated"}, "m ~ poisson(s); target += -N * poisson_lccdf(0 | s);"),
    "censoring by a flag": (
        {"t": "Censored"},
        "for (n in 1:N) if (cens[n]) target += weibull_lccdf(t[n] | s, exp(a + b * x[n])); "
        "else t[n] ~ weibull(s, exp(a + b * x[n]));",
    ),
    "censored rows that are only counted": (
        {"y": "Censored"},
        "y ~ normal(a, s); target += 7 * normal_lccdf(4 | a, s);",
    ),
    "a tobit": (
        {"h": "Censored"},
        "for (n in 1:N) if (h[n] <= 0) target += normal_lcdf(0 | a + b * x[n], s); else h[n] ~ normal(a + b * x[n], s);",
    ),
    "a mixture of two families": (
        {"y": "Mixture"},
        "for (n in 1:N) target += log_mix(p, normal_lpdf(y[n] | a, s), cauchy_lpdf(y[n] | b, 1));",
        P,
    ),
    "a mixture of three": (
        {"y": "Mixture", "mu": "Normal"},
        "mu ~ normal(0, 3); for (n in 1:N) { vector[3] lp = log(w); for (j in 1:3) "
        "lp[j] += normal_lpdf(y[n] | mu[j], s); target += log_sum_exp(lp); }",
        "simplex[3] w; ordered[3] mu;",
    ),
    "a mixture by a vector of weights": (
        {"y": "Mixture"},
        "for (n in 1:N) target += log_mix(w, {normal_lpdf(y[n] | a, s), normal_lpdf(y[n] | b, s)});",
        "simplex[2] w;",
    ),
    "a mixture over an array of rows": (
        {"y": "Mixture"},
        "array[N] vector[2] lp; for (n in 1:N) lp[n] = [normal_lpdf(y[n] | a, s), normal_lpdf(y[n] | b, s)]'; "
        "target += log_mix(w, lp);",
        "simplex[2] w;",
    ),
    "inflated zeros under two conditions": (
        {"k": "Mixture"},
        "for (n in 1:N) { if (k[n] == 0) target += log_mix(p, 0, poisson_lpmf(0 | s)); "
        "if (k[n] > 0) target += log1m(p) + poisson_lpmf(k[n] | s); }",
        P,
    ),
    "a tobit by Phi, under two conditions": (
        {"h": "Censored"},
        "for (n in 1:N) { if (h[n] > 0) h[n] ~ normal(a + b * x[n], s); "
        "if (h[n] == 0) target += log(Phi(-(a + b * x[n]) / s)); }",
    ),
    "inflated zeros": ({"k": "Mixture"}, ZEROS.format("log_sum_exp(log(p), log1m(p) + poisson_log_lpmf(k[n] | a))", ""), P),
    "a hurdle": ({"k": "Hurdle"}, ZEROS.format("log(p)", " - log1m_exp(-exp(a))"), P),
    "an observed AR(1)": ({"y": "AutoRegressive"}, "y[2:N] ~ normal(a + b * y[1:(N - 1)], s);"),
    "an AR(2) with a covariate": (
        {"y": "CustomDist"},
        "for (n in 3:N) y[n] ~ normal(x[n] + a * y[n - 1] + b * y[n - 2], s);",
    ),
    "a GARCH": (
        {"y": "CustomDist", "q": "Uniform", "potentials": 1},
        "vector[N] v; v[1] = 1; for (n in 2:N) v[n] = sqrt(s + p * square(y[n - 1] - a) + q * square(v[n - 1])); "
        "y ~ normal(a, v);",
        P + "real<lower=0, upper=1 - p> q;",
    ),
    "a latent walk": (
        {"k": "Poisson", "z": "RandomWalk"},
        "z[1] ~ normal(0, 2); for (n in 2:N) z[n] ~ normal(z[n - 1], s); k ~ poisson_log(z);",
        "vector[N] z;",
    ),
    "a walk with a flat start": (
        {"z[1]": "Flat", "z[2:24]": "RandomWalk"},
        "z[2:N] - z[1:(N - 1)] ~ normal(0, s); y ~ normal(z, 1);",
        "vector[N] z;",
    ),
    "a latent AR(1)": (
        {"z": "AutoRegressive"},
        "z[1] ~ normal(a, s / sqrt(1 - p^2)); z[2:] ~ normal(a + p * (z[:(N - 1)] - a), s); y ~ normal(0, exp(z));",
        "vector[N] z;" + P,
    ),
    "a recursion of two states": (
        {"y": "Normal", "z": "Normal"},
        "real level = a; real slope = b; z ~ std_normal(); for (n in 1:N) { y[n] ~ normal(level, s); "
        "level += slope; slope = tanh(slope) + 0.1 * z[n]; }",
        "vector[N] z;",
    ),
    "correlated effects": (
        {"y": "Normal", "z": "Normal", "tau": "HalfStudentT", "potentials": 1},
        "matrix[J, 2] r = (diag_pre_multiply(tau, L) * z)'; to_vector(z) ~ std_normal(); L ~ lkj_corr_cholesky(2); "
        "target += student_t_lpdf(tau | 3, 0, 2) - 2 * student_t_lccdf(0 | 3, 0, 2); y ~ normal(r[g, 1] + r[g, 2] .* x, s);",
        "matrix[2, J] z; vector<lower=0>[2] tau; cholesky_factor_corr[2] L;",
    ),
    "a multivariate response": (
        {"Y": "MvNormal", "potentials": 1},
        "Y ~ multi_normal([a, b]', V); V ~ inv_wishart(4, identity_matrix(2));",
        "cov_matrix[2] V;",
    ),
    "a vector autoregression": (
        {"Y": "CustomDist", "potentials": 1},
        "for (n in 2:N) Y[n] ~ multi_normal(W * Y[n - 1], quad_form_diag(R, [s, 1]')); R ~ lkj_corr(2);",
        "matrix[2, 2] W; corr_matrix[2] R;",
    ),
    "a Gaussian process": (
        {"y": "MvNormal"},
        "y ~ multi_normal_cholesky(rep_vector(a, N), cholesky_decompose(add_diag(gp_matern32_cov(to_array_1d(x), s, p), 0.3)));",
        P,
    ),
    "effects that sum to zero": (
        {"u": "ZeroSumNormal", "potentials": 1},
        "u ~ normal(0, p); y ~ normal(a + u[g], s);",
        "sum_to_zero_vector[J] u;" + P,
    ),
    "bounds that cut a prior": (
        {"u": "TruncatedNormal", "nu": "Truncated", "e": "Flat", "potentials": 1},
        "u ~ normal(a, 1); nu ~ gamma(2, 0.1); y ~ student_t(nu, u[g] + e, s);",
        "vector<lower=0>[J] u; real<lower=1> nu; real<upper=2> e;",
    ),
    "priors of several families": (
        {"w[1]": "Cauchy", "w[2:3]": "Normal", "w[4]": "Flat"},
        "w[1] ~ cauchy(0, 1); w[2:3] ~ normal(0, [1, 2]); y ~ normal(w[1] + X * w[2:3] + w[4] * x, s);",
        "vector[4] w;",
    ),
    "priors in a circle": ({"potentials": 1}, "v ~ normal(w, 1); w ~ normal(v / 2, 1);" + LINE, "real v; real w;"),
    "a density written out": (
        {"y": "CustomDist"},
        "for (n in 1:N) target += -log(s) - abs(y[n] - a - b * x[n]) / s;",
    ),
    "errors that follow one another within groups": (
        {"y": "CustomDist"},
        "matrix[N + 1, 2] E = rep_matrix(0, N + 1, 2); vector[N] e; vector[N] mu = a + b * x; "
        "for (n in 1:N) { e[n] = y[n] - mu[n]; for (i in 1:min(2, n % 6)) E[n + 1, i] = e[n + 1 - i]; "
        "mu[n] += E[n, 1:2] * w; } target += normal_lpdf(y | mu, s);",
        "vector<lower=-1, upper=1>[2] w;",
    ),
    "censored rows by lists of indexes": (
        {"t": "Censored"},
        "target += lognormal_lpdf(t[seen[1:n_seen]] | a + b * x[seen[1:n_seen]], s); "
        "target += lognormal_lccdf(t[rest[1:n_rest]] | a + b * x[rest[1:n_rest]], s);",
        "",
        "int n_seen = 0; int n_rest = 0; array[N] int seen; array[N] int rest; for (n in 1:N) "
        "if (cens[n] == 0) { n_seen += 1; seen[n_seen] = n; } else { n_rest += 1; rest[n_rest] = n; }",
    ),
    "counts that are tallied in transformed data": (
        {"tally": "Poisson"},
        "tally ~ poisson_log(a + b * head(x, J));",
        "",
        "array[J] int tally = rep_array(0, J); for (n in 1:N) tally[g[n]] += k[n];",
    ),
    "rows marked as missing": (
        {"k": "Poisson"},
        "for (n in 1:N) if (k[n] >= 0) k[n] ~ poisson(s);",
    ),
}  # fmt: skip
WITH_FUNCTIONS = {
    "a hurdle with early returns": (
        {"h": "Hurdle"},
        "for (n in 1:N) h[n] ~ hurdle(a + b * x[n], s, p);",
        """real hurdle_lpdf(real y, real mu, real sigma, real hu) {
          if (y == 0) return bernoulli_lpmf(1 | hu);
          return bernoulli_lpmf(0 | hu) + lognormal_lpdf(y | mu, sigma); }""",
    ),
    "thresholds indexed by the response": (
        {"c": "Categorical"},
        "for (n in 1:N) target += steps_lpmf(c[n] | b * x[n], [a, a + s]');",
        """real steps_lpmf(int y, real mu, vector cut) { int last = num_elements(cut);
          if (y == 1) return log_inv_logit(cut[1] - mu);
          else if (y == last + 1) return log1m_inv_logit(cut[last] - mu);
          else return log_inv_logit_diff(cut[y] - mu, cut[y - 1] - mu); }""",
    ),
    "a monotonic effect": (
        {"y": "Normal"},
        "vector[N] mu; for (n in 1:N) mu[n] = b * rise([p, 1 - p]', c[n] - 1); y ~ normal(mu, s);",
        "real rise(vector steps, int i) { if (i == 0) { return 0; } else { return rows(steps) * sum(steps[1:i]); } }",
    ),
    "inflated zeros on the logit scale": (
        {"k": "Mixture"},
        "for (n in 1:N) target += inflated_lpmf(k[n] | a + b * x[n], s, p * x[n]);",
        """real inflated_lpmf(int y, real eta, real phi, real zi) {
          if (y == 0) { return log_sum_exp(bernoulli_logit_lpmf(1 | zi),
            bernoulli_logit_lpmf(0 | zi) + neg_binomial_2_log_lpmf(0 | eta, phi)); }
          else { return bernoulli_logit_lpmf(0 | zi) + neg_binomial_2_log_lpmf(y | eta, phi); } }""",
    ),
    "reduce_sum": (
        {"k": "Poisson"},
        "target += reduce_sum(part_lpmf, k, 1, x, b);",
        """real part_lpmf(array[] int k, int from, int to, vector x, real b) {
          return poisson_log_lupmf(k | b * x[from:to]); }""",
    ),
    "overloads, recursion and _lp": (
        {"y": "Normal"},
        "vector[N] mu = power(x, 3) * b + power(a, 2); fit_lp(y, mu, s);",
        """real power(real v, int n) { if (n < 0) reject("n"); return n == 0 ? 1.0 : v * power(v, n - 1); }
          vector power(vector v, int n) { vector[rows(v)] o; for (i in 1:rows(v)) o[i] = v[i]^n; return o; }
          void fit_lp(vector y, vector mu, real s) { y ~ normal(mu, s); }""",
    ),
}  # fmt: skip


def named(name):
    """Return one of the programs above, and the kinds of variable that it must be read as."""
    if name in FORMS:
        return program(*FORMS[name][1:]), FORMS[name][0]
    kinds, model, functions = WITH_FUNCTIONS[name]
    return program(model, P, functions=functions), kinds
