"""The heuristics of the rules and of the stop, and the problems that need them."""

from dataclasses import replace
from functools import partial

import torch

from benchmarks.confidence import PROBLEMS as FAMILIES
from benchmarks.heuristics.heuristic import (
    Heuristic,
    gp,
    independent,
    need,
    shared,
    unchanged,
    within,
)
from benchmarks.heuristics.noisy_problems import Failures, Mishaps
from benchmarks.heuristics.tied_problems import (
    Coins,
    Customers,
    NarrowLead,
    Smooth,
    StatusQuo,
)


def _nowhere(_, like, *__):
    return torch.zeros_like(like, dtype=torch.bool)


def _plain_step(rule, belief, standings, _):
    return rule._step(belief, standings)


_doubt = within("acquisition.doubt_reduction")
_choice = within("acquisition.machinery.choice_rules")
_comparison = within("acquisition.machinery.choice_rules.ComparisonRule")
_dsco = within("acquisition.dsco")
_stop = within("study.stopping")

HEURISTICS = (
    Heuristic(
        "Student's tail",
        "a lead that rests on few samples never being checked again",
        _doubt(_LEAST_DEGREES=1e30),
        "failures, long run",
    ),
    Heuristic(
        "borrowed samples",
        "that tail doubting a lead that a GP knows well from other pairs",
        within("beliefs.tails")(_count_with_borrowed=unchanged),
        "smooth, many contexts",
    ),
    Heuristic(
        "rationed ties",
        "a gap that stays 0 taking every sample of DSCO or an OCBA rule",
        _choice(waiting_ties=_nowhere),
        "coins, DSCO",
    ),
    Heuristic(
        "known means skipped",
        "DSCO or an OCBA rule sampling a pair that is known exactly",
        _comparison(_step_past_known=_plain_step),
        "status quo, GP-C-OCBA",
    ),
    Heuristic(
        "DSCO's fallback",
        "DSCO sampling the leader for ever once two rivals tie",
        _dsco(_is_stuck=_nowhere),
        "coins, DSCO",
    ),
    Heuristic(
        "stop's margin",
        "repeated looks stopping a run when its errors flatter it",
        _stop(_ERROR_SHARE=1.0),
        "narrow leads",
    ),
    Heuristic(
        "least replicates",
        "a stop that trusts a noise estimated from a few samples",
        within("study.confirmation")(LEAST_REPLICATES=0),
        "one narrow lead",
    ),
    Heuristic(
        "oddest repeated",
        "a simulator with rare events passing for a deterministic one",
        within("study.confirmation")(oddest=lambda _, among: torch.zeros_like(among)),
        "mishaps",
    ),
    Heuristic(
        "second opinion",
        "a shared GP stopping before it has seen arms and contexts interact",
        _stop(_second_opinion=lambda model: None),
        "dosing",
    ),
    Heuristic(
        "neighbours as replicates",
        "a stop for a population waiting for pairs to be sampled twice",
        _stop(_spent_among_neighbours=lambda model: model.count.sign()),
        "population",
    ),
)

NEEDS = {
    "failures, long run": need(
        partial(Failures, chance=0.2, jitter=5.0), independent(3.0), 600, 1500, 400, 2
    ),
    "smooth, many contexts": need(partial(Smooth, 3, 30, on_a_line=True), gp(0.5), 60, 250, 100),
    "coins, DSCO": need(Coins, independent(0.0, acquisition="dsco"), 150, 200, 500),
    "status quo, GP-C-OCBA": need(
        StatusQuo, independent(0.2, noise_variance="known", acquisition="gp-c-ocba"), 100, 300, 500
    ),
    "narrow leads": need(
        partial(NarrowLead, 3, 3, noise=(3.0, 3.0)), independent(0.9), 30, 800, 2000
    ),
    "one narrow lead": need(
        partial(NarrowLead, 2, 1, noise=(3.0, 3.0)), independent(0.9), 10, 300, 2000
    ),
    "mishaps": need(Mishaps, gp(0.3), 80, 300, 200),
    "dosing": need(FAMILIES["Dosing"], shared(0.2), 150, 2500, 100, 2),
    "population": replace(
        need(partial(Customers, 2, 32, 0.5), gp(0.9), 20, 150, 60), stop_measure="population"
    ),
}
