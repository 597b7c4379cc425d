"""The ways in which a study's table comes back to it."""

import io
import warnings

import pandas as pd


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False, **options)))


def shortened(frame, decimals=5):
    """As a spreadsheet saves it: seeds such as 1.23457E+18, and other numbers to ten digits."""
    seeds = ["" if pd.isna(seed) else f"{seed:.{decimals}E}" for seed in frame.seed]
    return through_csv(frame.assign(seed=seeds), float_format="%.10g")


RETURNS = {
    "as it is": pd.DataFrame.copy,
    "through a CSV file": through_csv,
    "through a spreadsheet": shortened,
    "with seeds of three digits": lambda frame: shortened(frame, 2),
    "without states": lambda frame: frame.drop(columns="state"),
    "without seeds": lambda frame: frame.drop(columns="seed"),
    "backwards": lambda frame: frame[::-1],
    "twice": lambda frame: pd.concat([frame, frame], ignore_index=True),
}


def add_quietly(study, frame):
    """Repeats and outcomes of pending trials get a warning; nothing else may."""
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".*(were left out|told as its outcome)")
        study.add_frame(frame)
