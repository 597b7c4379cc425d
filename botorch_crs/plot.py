"""Pictures of results and experiments. Each function takes an optional Axes and returns it.

They need the `plot` extra.
"""

import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from functools import partial
from itertools import cycle
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from botorch_crs._utils.checks import as_integer, as_option, brief, import_extra
from botorch_crs._utils.foreign import as_pandas
from botorch_crs.beliefs.pcs import MEASURES
from botorch_crs.goals.judging import NO_ARM
from botorch_crs.space import Space
from botorch_crs.space.columns import DATE, DURATION, LOG, TIME, ZONED_DATE, Column
from botorch_crs.space.queries import Features
from botorch_crs.space.selection import Selection
from botorch_crs.space.texts import label_texts
from botorch_crs.study import Result, Study
from botorch_crs.study.stopping import POPULATION

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

__all__ = ["allocation", "pcs", "policy_map", "posterior"]

_MOST_TICKS = 25
_WHITE = (1.0, 1.0, 1.0, 1.0)
_CLOCK_STEPS = (1, 5, 15, 60, 300, 900, 1800, 3600, 7200, 14_400)  # Seconds.


def pcs(
    frames: pd.DataFrame | Mapping[str, pd.DataFrame],
    measure: str = "mean",
    *,
    log_error: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """PCS or regret against samples or money, with bands of two standard errors.

    Args:
        frames: A frame of `benchmark.replicate` or `benchmark.compare`, or several by label.
        measure: "joint", "worst", "mean" or "population" for a PCS; or "regret" or
            "regret_population".
        log_error: Show 1 − PCS, or the regret, on a log scale, where an exponential rate is a
            straight line.
    """
    regrets = {"regret": "Regret", "regret_population": "Population regret"}
    is_regret = as_option("measure", measure, (*MEASURES, POPULATION, *regrets)) in regrets
    column = measure if is_regret else f"pcs_{measure}"
    frames = as_pandas(frames)
    if isinstance(frames, pd.DataFrame):
        by_method = "method" in frames
        frames = dict(list(frames.groupby("method", sort=False))) if by_method else {"": frames}
    for label, frame in frames.items():
        if not {"samples", column, f"{column}_se"} <= set(getattr(frame, "columns", ())):
            raise ValueError(
                f"frames[{label!r}] lacks {column!r} or its error; give a frame of `replicate`."
            )
    across = "cost" if all("cost" in frame for frame in frames.values()) else "samples"
    ax = _axes(ax)
    lines = []
    for frame, marker in zip(frames.values(), cycle("osD^v<>P"), strict=False):
        # A baseline has no checkpoint in money, only what it has spent.
        x = frame["cost"].fillna(frame["spent"]) if across == "cost" else frame["samples"]
        value = frame[column].to_numpy()
        band = 2 * frame[f"{column}_se"].to_numpy()
        if log_error:
            error = value if is_regret else 1 - value
            value = np.where(error > 0, error, np.nan)
        every = max(1, len(frame) // 10)
        lines += ax.plot(x, value, marker=marker, markersize=4, markevery=every)
        low = np.maximum(value - band, value / 10 * log_error)
        high = np.minimum(value + band, np.inf if is_regret else 1)
        if len(frame) == 1:
            ax.vlines(x, low, high, color=lines[-1].get_color())
        ax.fill_between(x, low, high, color=lines[-1].get_color(), alpha=0.18, lw=0)
    of_pcs = f"1 − {measure} PCS" if log_error else f"{measure.title()} PCS"
    ax.set(xlabel=across.title(), ylabel=regrets.get(measure, of_pcs))
    if log_error:
        ax.set_yscale("log")
    ax.xaxis.set_major_formatter("{x:,g}" if across == "cost" else "{x:,.0f}")
    ax.locator_params(axis="x", nbins=6)
    ax.grid(alpha=0.25)
    if list(frames) != [""]:
        # Beside the axes, since curves and their bands may fill every corner.
        labels = _texts(list(frames))
        ax.legend(lines, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def allocation(result: Selection | Study, *, ax: "Axes | None" = None) -> "Axes":
    """Where the samples went, arms by contexts. Dots mark the arms chosen; grey is infeasible."""
    result = _selection(result)
    space = result.space
    ax = _axes(ax)
    order = np.lexsort(space.features.cpu().numpy().T[::-1])
    infeasible = ~space.feasible.cpu().numpy()
    counts = np.ma.masked_array(result.counts.cpu().numpy(), infeasible)[:, order]
    colours = _matplotlib("").colormaps["Blues"].with_extremes(bad="0.82")
    # Counts span orders of magnitude, and may be 0.
    scale = _matplotlib(".colors").PowerNorm(0.5, vmin=0, vmax=max(1, counts.max()))
    image = ax.imshow(
        counts, cmap=colours, norm=scale, origin="lower", aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="Samples", pad=0.02)
    size = min(30, 6000 / max(space.shape) ** 1.5)
    arms = result.policy.top_at(space.features) if isinstance(result, Result) else result.best_index
    top = np.atleast_2d(arms.cpu().numpy())[:, order]
    places, columns = np.nonzero(top != NO_ARM)
    ax.scatter(columns, top[places, columns], s=size, color="tab:orange", edgecolor="white", lw=0.6)
    contexts = _texts([space.contexts[index] for index in order])
    for axis, labels in ((ax.xaxis, contexts), (ax.yaxis, _texts(space.arms))):
        stride = -(-len(labels) // (_MOST_TICKS if len(labels) <= 2 * _MOST_TICKS else 10))
        axis.set_ticks(range(0, len(labels), stride), labels[::stride])
    if sum(map(len, contexts[:_MOST_TICKS])) > 40:
        for label in ax.get_xticklabels():
            label.set(rotation=45, ha="right", rotation_mode="anchor")
    ax.set(xlabel=", ".join(_texts(space.feature_names)), ylabel="arm")
    return ax


def posterior(
    result: Result | Study,
    feature: int | np.integer | str = 0,
    *,
    arms: Iterable[object] | None = None,
    at: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each arm's posterior mean over one context feature, with bands of two standard deviations.

    Dots mark the contexts in which an arm was sampled. For categories, or a column of levels,
    there are error bars instead.

    Args:
        feature: The feature's position or name.
        arms: The labels of the arms to show. By default, all.
        at: A context that fixes the other features. By default, their weighted mean, or their
            commonest level.
    """
    selection = _selection(result)
    if not isinstance(selection, Result):
        raise TypeError(
            "result is a baseline's, which has no posterior; give a Study or its Result."
        )
    space = selection.space
    shown = range(len(space.arms)) if arms is None else [space.arm_index(arm) for arm in arms]
    axis = _feature_index(space, feature)
    points = space.features
    continuous = space.has_metric and not space.columns[axis].levels
    if space.has_metric:
        line = torch.cat([_span(space, axis, 200), points[:, axis]]).unique()
        points = _others(space, at).repeat(len(line), 1)
        points[:, axis] = line
    mean, variance = selection.policy.posterior(Features(points))
    nearest, on_grid = space.locate(points)
    curves = mean.where(space.feasible_at(points), torch.nan).cpu().numpy()
    band = 2 * variance.sqrt().cpu().numpy()
    sampled = ((selection.counts[:, nearest] > 0) & on_grid).cpu().numpy()
    x = points[:, axis].cpu().numpy()
    ax = _axes(ax)
    colours = _arm_colours(space)
    lines = []
    for turn, arm in enumerate(shown):
        y = curves[arm]
        colour = colours[arm]
        if continuous and np.isfinite(band[arm]).all():
            lines += ax.plot(x, y, color=colour, marker="o", markersize=3, markevery=sampled[arm])
            ax.fill_between(x, y - band[arm], y + band[arm], color=colour, alpha=0.15, lw=0)
        else:
            known = np.isfinite(band[arm])
            dodge = 0 if continuous else 0.7 * ((turn + 0.5) / len(shown) - 0.5)
            bars = ax.errorbar(
                x[known] + dodge, y[known], band[arm, known], fmt="o", ms=3, color=colour
            )
            lines.append(bars[0])
    if not space.has_metric:
        ax.set_xticks(x, _texts(space.contexts))
    _label(ax, "x", space, axis)
    ax.set(ylabel="Posterior mean")
    _arm_legend(ax, lines, space, shown)
    return ax


def policy_map(
    result: Selection | Study,
    features: Iterable[int | np.integer | str] = (0, 1),
    *,
    at: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The arm that the policy picks, over two context features. Dots are the space's contexts.

    Args:
        features: The two features' positions or names.
        at: A context that fixes the other features. By default, their weighted mean, or their
            commonest level.
    """
    result = _selection(result)
    space = result.space
    if not space.has_metric or space.features.shape[-1] < 2:
        raise ValueError("policy_map needs contexts with two features; use plot.posterior.")
    axes = [_feature_index(space, feature) for feature in features]
    if len(set(axes)) != 2 or len(axes) != 2:
        raise ValueError(f"features={brief(features)} is not valid; give two different features.")
    across, up = axes
    x = _span(space, across, 160, margin=0.04)
    y = _span(space, up, 160, margin=0.04)
    points = _others(space, at).repeat(len(x) * len(y), 1)
    points[:, axes] = torch.cartesian_prod(x, y)
    chosen = result.policy.indices(Features(points)).view(len(x), len(y)).T.cpu().numpy()
    ax = _axes(ax)
    colours = _arm_colours(space)
    if all(space.columns[axis] == Column() for axis in axes):
        extent = (x[0].item(), x[-1].item(), y[0].item(), y[-1].item())
        ax.imshow(
            colours[chosen],
            extent=extent,
            alpha=0.6,
            origin="lower",
            aspect="auto",
            interpolation="nearest",
        )
    else:  # An image cannot follow a log axis.
        ax.pcolormesh(x.cpu().numpy(), y.cpu().numpy(), colours[chosen] * [1, 1, 1, 0.6])
    best = result.best_index.cpu().numpy()
    known = space.features[:, axes].cpu().numpy()
    ax.scatter(known[:, 0], known[:, 1], s=22, c=colours[best], edgecolor="black", lw=0.6)
    _label(ax, "x", space, across)
    _label(ax, "y", space, up)
    used = np.union1d(chosen, best)
    patch = partial(_matplotlib(".patches").Patch, edgecolor="0.5", lw=0.5, alpha=0.6)
    patches = [patch(facecolor=colours[arm]) for arm in used]
    _arm_legend(ax, patches, space, used.tolist())
    return ax


def _matplotlib(part: str) -> ModuleType:
    return import_extra(f"matplotlib{part}", "plot", "botorch_crs.plot")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    _, new = _matplotlib(".pyplot").subplots(figsize=(6.4, 4), layout="constrained")
    return new


def _selection(result: object) -> Selection:
    if not isinstance(result, Study | Selection):
        raise TypeError(
            f"result={brief(result)} is not a result; give a Study, or what a run returned."
        )
    return result.result() if isinstance(result, Study) else result


def _texts(labels: Sequence[object]) -> list[str]:
    """Labels as literal text: matplotlib would read what lies between dollar signs as TeX."""
    return [text.replace("$", r"\$") for text in label_texts(labels)]


def _arm_colours(space: Space) -> np.ndarray:
    """One per arm, and last that of `NO_ARM`."""
    arms = len(space.arms)
    maps = _matplotlib("").colormaps
    if arms <= 10:
        own = maps["tab10"](np.arange(arms))
    else:
        own = maps["turbo"](np.linspace(0.03, 0.97, arms))
    return np.vstack([own, _WHITE])


def _arm_legend(ax: "Axes", handles: Sequence["Artist"], space: Space, arms: Sequence[int]) -> None:
    texts = [*_texts(space.arms), "(no arm)"]
    ax.legend(
        handles,
        [texts[arm] for arm in arms],
        title="arm",
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=-(-len(arms) // 14),
    )


def _feature_index(space: Space, feature: int | np.integer | str) -> int:
    names = space.feature_names
    if isinstance(feature, str):
        return [str(name) for name in names].index(as_option("feature", feature, map(str, names)))
    if as_integer("feature", feature) >= len(names):
        raise ValueError(
            f"feature={feature} does not exist; give 0 to {len(names) - 1}, or a name."
        )
    return int(feature)


def _label(ax: "Axes", side: str, space: Space, feature: int) -> None:
    """Show a feature on the "x" or the "y" axis as the user's column has it."""
    column = space.columns[feature]
    axis = ax.xaxis if side == "x" else ax.yaxis
    axis.set_label_text(_texts(space.feature_names)[feature])
    if column.levels:
        stride = -(-len(column.levels) // _MOST_TICKS)
        axis.set_ticks(range(0, len(column.levels), stride), _texts(column.levels)[::stride])
    elif column.kind == LOG and (space.features[:, feature] > 0).all():
        ax.set(**{f"{side}scale": "log"})
    elif column.kind == DURATION:
        axis.set_major_formatter(lambda seconds, _: str(timedelta(seconds=round(seconds))))
    elif column.kind == TIME:
        _show_clock(axis)
    elif column.kind in (DATE, ZONED_DATE):
        dates = _matplotlib(".dates")
        locator = dates.AutoDateLocator()
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _show_clock(axis: "Axis") -> None:
    """Ticks at round times of day, on an axis of seconds since midnight."""
    low, high = axis.get_view_interval()
    step = next((x for x in _CLOCK_STEPS if high - low <= 8 * x), _CLOCK_STEPS[-1])
    axis.set_major_locator(_matplotlib(".ticker").MultipleLocator(step))
    pattern = "%H:%M:%S" if step < 60 else "%H:%M"
    axis.set_major_formatter(
        lambda seconds, _: time.strftime(pattern, time.gmtime(seconds % 86_400))
    )


def _span(space: Space, axis: int, size: int, margin: float = 0.0) -> torch.Tensor:
    column = space.columns[axis]
    values = space.features[:, axis]
    if column.levels:
        return values.new_tensor(range(len(column.levels)))
    in_logs = column.kind == LOG and bool((values > 0).all())
    extremes = (values.log() if in_logs else values).aminmax()
    low = extremes.min.item()
    high = extremes.max.item()
    extra = margin * (high - low or 1.0)
    line = torch.linspace(low - extra, high + extra, size, dtype=torch.float64, device=space.device)
    return line.exp() if in_logs else line


def _others(space: Space, at: object) -> torch.Tensor:
    if at is not None:
        return space.features_of(at, "at")[:1]
    middle = space.weights @ space.features
    for j, (column, values) in enumerate(zip(space.columns, space.features.T, strict=True)):
        if column.levels:
            middle[j] = values.long().bincount(space.weights).argmax()
        elif column.kind == LOG and (values > 0).all():
            middle[j] = (space.weights @ values.log()).exp()
    return middle[None]
