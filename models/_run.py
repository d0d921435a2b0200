"""What `python -m models.NAME` does."""

from __future__ import annotations

from typing import Any

import acss_ppl as acss


def show(title: str, model: Any, statistic: Any, **options: Any) -> None:
    print(f"\n{title}")
    print(acss.goodness_of_fit(model, statistic, alternative="greater", random_seed=1, **options))
