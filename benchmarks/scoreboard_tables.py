"""Showing the scoreboard's figures, or their changes, as Markdown."""

import math
from collections.abc import Mapping

import pandas as pd

from benchmarks.report import markdown, with_error

# For each table, its headings and the figures under them.
TABLES = {
    "accuracy": {
        "PCS": "pcs",
        "PCS, equal": "equal_pcs",
        "PCS, halving": "halving_pcs",
        "PCS − halving's": "pcs_over_halving",
        "Regret": "regret",
        "Regret, equal": "equal_regret",
        "Regret, halving": "halving_regret",
    },
    "claims": {
        "Claimed PCS": "claimed",
        "Claimed − true": "overclaim",
        "Sure contexts per run": "sure",
        "Sure and right": "sure_right",
        "CPU s": "seconds",
    },
    "stops": {
        "Stopped": "stopped",
        "Samples": "stop_samples",
        "Stopped and right": "stop_right",
        "CPU s": "stop_seconds",
    },
}
_DIGITS = {"sure": 1, "stopped": 2, "stop_samples": 0}


def table(
    kind: str, figures: Mapping[str, pd.DataFrame], settings: Mapping[str, Mapping[str, object]]
) -> str:
    """One of `TABLES`, from each problem's `summary` or `difference`. "" if it was not measured.

    Args:
        settings: For each problem, the cells that go before its figures.
    """
    rows = []
    for name, found in figures.items():
        cells = {
            heading: _cell(figure, *found.loc[figure])
            for heading, figure in TABLES[kind].items()
            if figure in found.index
        }
        if cells:
            rows.append({"Problem": name, **settings[name], **cells})
    return markdown(rows) if rows else ""


def _cell(figure: str, value: float, error: float) -> str:
    if math.isnan(value):
        return "none"
    if figure.endswith("seconds"):
        return f"{value:.1f}"
    if figure.endswith("regret") and error > 0:  # Each problem has its own units.
        return with_error(value, error, max(0, 1 - math.floor(math.log10(error))))
    return with_error(value, error, _DIGITS.get(figure, 3))
