"""Every reading is proved against stanli, so a random program that is read is read rightly."""

# ruff: noqa: E501
import re

import numpy as np
import pytest

import acss_ppl as acss
from tests.stan.programs import DATA, FORMS, code_of, program

FUNCTIONS = """real bend(real v, int n) { if (n % 2 == 0) return v; return tanh(v) + n / 3; }
real total(vector v) { real o = 0; for (e in v) o += e; return o; }"""


class RandomProgram:
    """Writes random statements that keep all values bounded, and all indexes in range."""

    def __init__(self, rng):
        self.rng = rng
        self.counters = []

    def pick(self, *options):
        option = options[self.rng.integers(len(options))]
        return option() if callable(option) else option

    def integer(self):
        index = self.pick("2", *self.counters, *self.counters)
        return self.pick(
            index, index, f"g[{index}]", f"({index} + 3) %/% 2", f"len[{index}]", f"7 - {index}"
        )

    def entry(self):
        return self.pick(
            "r",
            f"v[{self.integer()}]",
            f"v[{self.integer()}]",
            f"M[{self.integer()}, {self.pick(1, 2)}]",
        )

    def real(self, depth=2):
        if not depth:
            return self.pick(
                self.entry,
                self.entry,
                "a",
                "b",
                "0.5",
                f"x[{self.integer()}]",
                f"u[{self.integer()}]",
            )
        one = self.real(depth - 1)
        two = self.real(depth - 1)
        return self.pick(
            f"({one} + {two})",
            f"({one} - 0.5 * {two})",
            f"sin({one} * {two})",
            f"-log1p(square({one}))",
            f"({self.condition()} ? {one} : {two})",
            f"bend({one}, {self.integer()})",
            f"mean(v[1:{self.integer()}])",
            f"tanh(X[{self.integer()}] * M[{self.integer()}]')",
            "tanh(total(u))",
        )

    def condition(self):
        return self.pick(
            f"{self.integer()} > 2",
            f"cens[{self.integer()}]",
            f"x[{self.integer()}] > 0 && {self.integer()} != 3",
        )

    def statement(self, depth):
        if depth and self.rng.random() < 0.6 and len(self.counters) < 2:
            name = "ij"[len(self.counters)]
            head = f"for ({name} in {self.pick(1, 2)}:{self.pick('J', self.integer())})"
            self.counters.append(name)
            body = self.block(depth - 1)
            self.counters.pop()
            return f"{head} {body}"
        if depth and self.rng.random() < 0.5:
            condition = self.pick(self.condition, self.condition, "a > b")
            return f"if ({condition}) {self.block(depth - 1)} else {self.block(0)}"
        return f"{self.entry()} {self.pick('=', '=', '+=', '-=')} 0.5 * {self.real()};"

    def block(self, depth):
        return "{ " + " ".join(self.statement(depth) for _ in range(self.rng.integers(1, 3))) + " }"

    def model(self):
        start = "real r = b; vector[J] v = a * head(x, J); matrix[J, 2] M = rep_matrix(u, 2); u ~ normal(0, s);"
        mean = "tanh(r + v[g[n]] + M[g[n], 1] * x[n] - M[g[n], 2])"
        density = self.pick(
            f"y[n] ~ normal({mean}, s);",
            f"target += poisson_log_lpmf(k[n] | {mean});",
            f"y[n] ~ student_t(4, {mean} + (n > 1 ? b * y[n - 1] : 0), s);",
        )
        return f"{start}\n{self.statement(3)}\n{self.statement(2)}\nfor (n in 1:N) {density}"


def check_random_program(seed):
    model_block = RandomProgram(np.random.default_rng(seed)).model()
    model = program(model_block, "vector[J] u;", functions=FUNCTIONS).opened().model
    assert len(model.observed_RVs) == 1
    assert not model.potentials


@pytest.mark.parametrize("seed", range(12))
def test_a_random_program_is_read_and_proved(seed):
    check_random_program(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 60))
def test_many_random_programs_are_read_and_proved(seed):
    check_random_program(seed)


def damaged(rng):
    """Return the text of one of the shared programs, with one token replaced at random."""
    _, *parts = list(FORMS.values())[rng.integers(len(FORMS))]
    tokens = re.findall(r"\w+|\s+|.", code_of(*parts))
    words = [k for k, token in enumerate(tokens) if token.strip()]
    at, other = rng.choice(words[len(words) // 2 :], 2)
    if rng.random() < 0.6:  # A name or a number for another often still parses.
        like = [k for k in words[len(words) // 2 :] if re.fullmatch(r"\w", tokens[k])]
        at, other = rng.choice(like, 2)
    tokens[at] = rng.choice([tokens[other]] * 5 + ["", "0", "-1", "1e999", '"', "é", "\0", "/*"])
    return "".join(tokens)


def test_a_damaged_program_is_read_or_refused_and_never_crashes(rng):
    refused = 0
    for _ in range(60):
        try:
            acss.StanProgram(damaged(rng), DATA)
        except acss.ModelError:
            refused += 1
    assert 20 < refused < 60
