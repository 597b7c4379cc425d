"""The programs whose results were recorded from release 0.1, written with its public names only.

`record_release.py` ran them to write `recorded/`, and the tests run them again. To change one is
to compare two different programs, so pin anything new with a new case.
"""

import json
import math
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.models import ModelListGP, SingleTaskGP
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy import stats

import botorch_crs as crs
from botorch_crs import baselines, benchmark, problems

RECORDED = Path(__file__).parent / "recorded"
FOLDERS = {"0.1": RECORDED, "0.2": RECORDED / "0.2"}


def recorded(name, release="0.1"):
    return json.loads((FOLDERS[release] / f"released_{name}.json").read_text("utf-8"))


def study_file(case, release):
    return FOLDERS[release] / f"study_{case.replace('-', '_')}.db"


def cells(path):
    """The `(title, code)` of each example in a file."""
    parts = re.split(r"^# %% ?(.*)\n", path.read_text("utf-8"), flags=re.MULTILINE)
    return list(zip(parts[1::2], parts[2::2], strict=True))


# Decisions of the published rules

RULES = {
    "dsco": crs.DSCO,
    "ttts-c": crs.TTTSC,
    "c-ocba": crs.COCBA,
    "gp-c-ocba": crs.GPCOCBA,
    "ikg": crs.IKG,
    "levi": crs.LEVI,
    "kg-star": crs.KGStar,
    "equal": crs.EqualAllocation,
}
# Clustered, so that a sample tells a GP about other contexts, and IKG departs from LEVI.
ARMS, CONTEXTS = 4, [0.0, 0.04, 0.1, 2.0, 2.06]
SHAPE = (ARMS, len(CONTEXTS))
VARIANTS = {
    "plain": {},
    "delta": {"delta": 0.35},
    "weights": {"weights": [5.0, 1.0, 0.0, 0.3, 2.0]},
    "infeasible": {"infeasible": [(0, 0), (3, 1), (1, 2), (2, 2), (2, 3), (1, 4)]},
    "minimize": {"maximize": False},
}
VARIANTS["all"] = {key: value for each in VARIANTS.values() for key, value in each.items()}
DECISIONS = [
    *(
        f"{rule} {on} {variant}"
        for rule in RULES
        for on in ("normal", "gp")
        for variant in VARIANTS
    ),
    *(f"ttts-c bernoulli {variant}" for variant in VARIANTS),
]


class Samples:
    """Irregular means, noise and counts, so that no two comparisons tie.

    `jitter` perturbs them by that share, to show that no decision hangs on rounding.
    """

    def __init__(self, jitter):
        rng = np.random.RandomState(0)  # NumPy never changes this generator's streams.
        self.noise = rng.uniform(0.4, 1.6, SHAPE)
        self.first_counts = rng.randint(2, 6, SHAPE)
        # The first samples leave gaps of like size everywhere, so every context competes.
        ranks = rng.rand(*SHAPE).argsort(0)
        means = 0.6 * (ranks - 1.5) + rng.normal(0, 0.06, SHAPE)
        errors = np.sqrt(self.noise)[..., None] * rng.normal(size=(*SHAPE, 50))
        errors -= errors.mean(-1, keepdims=True, where=np.arange(50) < self.first_counts[..., None])
        self.values = means[..., None] + errors
        self.noise *= 1 + jitter * rng.normal(size=SHAPE)
        self.values *= 1 + jitter * rng.normal(size=self.values.shape)
        self.counts = np.zeros(SHAPE, dtype=int)

    def take(self, arm, context):
        self.counts[arm, context] += 1
        return float(self.values[arm, context, self.counts[arm, context] - 1])


def fixed_gp(x, y, noise, arm):
    """A user's GP of one arm, with hyperparameters that are set and not fitted."""
    kernel = ScaleKernel(MaternKernel(nu=2.5)).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = 0.75 + 0.25 * arm, 1.5 - 0.25 * arm
    x, y, noise = (torch.tensor(v, dtype=torch.float64)[:, None] for v in (x, y, noise))
    return SingleTaskGP(x, y, noise, covar_module=kernel, outcome_transform=None).eval()


def decisions(case, jitter=0.0):
    """A batch, a batch with pending samples, and a sequence with observations, as "arm,context"."""
    name, on, variant = case.split()
    options, samples = VARIANTS[variant], Samples(jitter)
    feasible = np.ones(SHAPE, dtype=bool)
    for pair in options.get("infeasible", []):
        feasible[pair] = False
    space = crs.Space(ARMS, CONTEXTS, options.get("weights"), feasible)
    maximize = options.get("maximize", True)
    make_rule = partial(RULES[name], space=space, delta=options.get("delta", 0.0), seed=7)
    if on == "bernoulli":  # The means are chances, so delta is on a smaller scale.
        make_rule = partial(make_rule, delta=options.get("delta", 0.0) / 4)
    first = [
        (arm, context)
        for arm, context in np.argwhere(feasible).tolist()
        for _ in range(samples.first_counts[arm, context])
    ]
    if on == "gp":
        # Each step builds a GP, so only the two extreme variants take any.
        steps = 6 if variant in ("plain", "all") else 0
        return _on_users_gp(partial(make_rule, maximize=maximize), samples, first, steps)
    if on == "normal":
        model = crs.IndependentNormal(space, noise_variance=samples.noise, maximize=maximize)
        return _on_our_model(make_rule, model, samples.take, first)
    model = crs.BetaBernoulli(space, prior_alpha=1 + samples.noise, maximize=maximize)
    return _on_our_model(make_rule, model, lambda *pair: float(samples.take(*pair) > 0), first)


def _on_our_model(make_rule, model, take, first):
    for pair in first:
        model.observe(*pair, take(*pair))
    found, rule, sequence = _batches(partial(make_rule, model)), make_rule(model), []
    for _ in range(25):
        sequence += rule.select().tolist()
        model.observe(*sequence[-1], take(*sequence[-1]))
    return {**found, "sequence": _text(sequence)}


def _on_users_gp(make_rule, samples, first, steps):
    rows = [[] for _ in range(ARMS)]

    def observe(arm, context):
        rows[arm].append(
            (CONTEXTS[context], samples.take(arm, context), samples.noise[arm, context])
        )

    def gp(arm):
        return fixed_gp(*zip(*rows[arm], strict=True), arm)

    for pair in first:
        observe(*pair)
    gps, sequence = [gp(arm) for arm in range(ARMS)], []
    found = _batches(partial(make_rule, ModelListGP(*gps)))
    for step in range(steps):
        arm, context = make_rule(ModelListGP(*gps), seed=step).select()[0].tolist()
        sequence.append((arm, context))
        observe(arm, context)
        gps[arm] = gp(arm)
    return {**found, "sequence": _text(sequence)}


def _batches(make_rule):
    rule = make_rule()
    batch = rule.select(20).tolist()
    rule.set_X_pending(rule.choices[[1, 4, 4, 9, 12]])
    return {"batch": _text(batch), "pending": _text(rule.select(4).tolist())}


def _text(pairs):
    return " ".join(f"{arm},{context}" for arm, context in pairs)


# Seeds and baselines

STUDY_SEEDS = [0, 1, 2**63 - 1]


def trial_seeds(seed):
    """The seeds of a study's first trials, and what each one's simulator draws."""
    study = crs.Study(crs.Space(2, ["a", "b"]), seed=seed)
    study.optimize(lambda arm, context, rng: rng.random(), budget=8)
    frame = study.trials_frame()
    return {"seeds": frame.seed.tolist(), "draws": frame.value.tolist()}


def noisy_lines(arm, context, rng, size=None):
    return rng.normal(arm * (context - 0.4), 0.5 + 0.1 * arm + 0.3 * context, size)


LINES = crs.Space([-1, 1, 2], [0.0, 0.3, 1.0])
_TOLERANCE = {"delta": 0.4, "n0": 8}
BASELINES = {
    "IZ": (baselines.IZ, {}),
    "IZ vectorized minimize": (baselines.IZ, {"vectorized": True, "direction": "minimize"}),
    "KN": (baselines.KN, {}),
    "KN vectorized minimize": (baselines.KN, {"vectorized": True, "direction": "minimize"}),
    "KN common random numbers": (partial(baselines.KN, common_random_numbers=True), {}),
    "FDHom": (baselines.FDHom, {}),
    "FDHom worst": (partial(baselines.FDHom, covariates=stats.uniform(), criterion="worst"), {}),
    "FDHet": (baselines.FDHet, {}),
    "RSCC": (baselines.RSCC, {}),
    "RSCC iz vote": (partial(baselines.RSCC, procedure="iz", neighbors=3), {}),
}


def baseline_run(case):
    procedure, arguments = BASELINES[case]
    result = procedure(**_TOLERANCE).run(noisy_lines, LINES, seed=3, **arguments)
    return {
        "best": result.best,
        "counts": result.counts.flatten().tolist(),
        "unused": result.unused,
        "rows": len(result.samples),
        "policy": result.policy([0.1, 0.5, 0.9]),
        "h": result.h,
        "mean": result.mean.flatten().tolist(),
    }


# Tables


def stopped_baseline():
    try:
        baselines.IZ(delta=0.001, n0=3).run(noisy_lines, LINES, seed=0, max_samples=100)
    except baselines.SamplingError as error:
        return error
    raise AssertionError("max_samples did not stop the run")


def tables():
    """Every kind of table that is returned, for every kind of context."""
    spaces = {
        "numbers": crs.Space([2, 3], [0.5, 1.0, 1.5]),
        "vectors": crs.Space([0.5, 1.5], np.array([[0.0, 1.0], [1.0, 0.0], [1.0, 2.0]])),
        "frame": crs.Space(["a", "b"], pd.DataFrame({"age": [40, 60, 80], "dose": [1, 2, 1.5]})),
        "categories": crs.Space([(1, 2), (3, 4)], ["north", "south"]),
    }
    found = {}
    for kind, space in spaces.items():
        study = crs.Study(space, seed=0)
        study.optimize(lambda arm, context, rng: rng.normal(), budget=12)
        study.tell(study.ask(2)[0], math.nan, message="lost")
        result = study.result()
        selection = baselines.IZ(delta=5.0, n0=3, h=2.0).run(
            lambda arm, context, rng: rng.normal(), space, seed=0
        )
        contexts = space.context_frame().astype(float) if kind == "frame" else space.contexts
        found |= {
            f"Space.context_frame, {kind}": space.context_frame(),
            f"Study.trials_frame, {kind}": study.trials_frame(),
            f"Result.to_frame, {kind}": result.to_frame(),
            f"policy.to_frame, {kind}": result.policy.to_frame(contexts),
            f"baseline to_frame, {kind}": selection.to_frame(),
            f"baseline samples, {kind}": selection.samples,
        }
    problem = problems.TableProblem([[0.0, 1.0], [1.0, 0.0]], noise_sd=0.1)
    size = {"budget": 12, "replications": 4, "seed": 0}
    return found | {
        "SamplingError.samples": stopped_baseline().samples,
        "replicate": benchmark.replicate(problem, **size),
        "replicate, claims": benchmark.replicate(problem, claims=True, **size),
        "replicate, target_pcs": benchmark.replicate(problem, target_pcs=0.9, **size),
        "compare, rules": benchmark.compare(problem, ["equal", "dsco"], **size),
        "compare, baseline": benchmark.compare(problem, ["equal", baselines.KN(1.0, n0=5)], **size),
    }


def column_kinds(frame):
    return {name: dtype.kind for name, dtype in frame.dtypes.items()}


# Stored studies

_UNEVEN = [[0.5, 1.3], [0.9, 0.7], [1.7, 1.1]]
STORED = {
    "gp": {
        "space": partial(crs.Space, [2, 3, 4], [0.5, 1.0, 1.5], [5, 3, 2]),
        "settings": {"direction": "minimize", "delta": 0.05},
        "simulate": lambda arm, rate, rng: arm + 8 * rate / arm + rng.normal(0, 0.3),
    },
    "shared": {
        "space": partial(
            crs.Space,
            [(1, "low"), (2, "low"), (2, "high")],
            pd.DataFrame({"age": [40, 60, 80], "dose": [1.0, 2.0, 1.5]}),
            arm_features=[[1, 0], [2, 0], [2, 1]],
        ),
        "settings": {"model": "shared", "acquisition": "ikg", "noise_variance": 0.25},
        "simulate": lambda arm, row, rng: arm[0] * (row["dose"] - 1.4) + rng.normal(0, 0.5),
    },
    "independent": {
        "space": partial(
            crs.Space,
            ["a", "it's", "größer"],
            ["north", "south; --"],
            feasible=[[True, True], [True, False], [True, True]],
        ),
        "settings": {
            "model": partial(crs.IndependentNormal, prior_mean=1.0, prior_variance=4.0),
            "acquisition": "dsco",
            "direction": "minimize",
            "noise_variance": _UNEVEN,
            "initial": 3,
            "delta": 0.1,
        },
        "simulate": lambda arm, context, rng: rng.normal(len(arm) / 8),
    },
    "normal-gamma": {
        "space": partial(crs.Space, 3, 2),
        "settings": {
            "model": partial(
                crs.NormalGamma, prior_mean=0, prior_count=0.001, prior_alpha=1, prior_beta=10
            ),
            "acquisition": partial(crs.TTTSC, gamma="tuned", kappa=3),
        },
        "simulate": lambda arm, context, rng: rng.normal(arm - context, 2),
    },
    "bernoulli": {
        "space": partial(crs.Space, [0.1, 0.25, 0.7], np.array([[0.0, 1.0], [0.5, 2.0]])),
        "settings": {
            "model": partial(crs.BetaBernoulli, prior_alpha=np.array(_UNEVEN), prior_beta=2.0),
            "acquisition": "kg-star",
        },
        "simulate": lambda arm, context, rng: float(rng.random() < arm + context[0] / 2),
    },
    "weibull": {
        "space": partial(
            crs.Space.from_arms_by_context, {"cheap": ["foil", "film"], "dear": ["film", "ceramic"]}
        ),
        "settings": {"model": partial(crs.CensoredWeibull, tau=120, mean_bounds=(0, 300))},
        "simulate": lambda arm, context, rng: min(22 * len(arm) * rng.weibull(3), 120),
    },
}
# The arguments fix these posteriors. The GPs' depend on a fit, which later releases may improve.
FIXED_POSTERIORS = ["independent", "normal-gamma", "bernoulli", "weibull"]
# These have a rule without chance as well, so their next decisions are fixed too.
FIXED_DECISIONS = ["independent", "bernoulli"]


def outcome(case, trial):
    return STORED[case]["simulate"](trial.arm, trial.context, np.random.default_rng(trial.seed))


def plain(label):
    """A label as JSON can hold it, with its type."""
    items = label.to_dict() if isinstance(label, pd.Series) else label
    items = items.tolist() if isinstance(items, np.ndarray) else items
    return f"{type(label).__name__} {items!r}"


def trial_rows(study):
    frame = study.trials_frame()
    columns = ["number", "arm_index", "context_index", "state", "value", "seed", "message"]
    rows = zip(*(frame[name].tolist() for name in columns), strict=True)
    return [[None if pd.isna(cell) else cell for cell in row] for row in rows]


def contents(study, show=plain):
    """All that a user can see of what a study was given."""
    space, arm_features = study.space, study.space.arm_features
    return {
        "arms": [show(arm) for arm in space.arms],
        "contexts": [show(context) for context in space.contexts],
        "feature_names": list(space.feature_names),
        "has_metric": space.has_metric,
        "weights": space.weights.round(decimals=12).tolist(),
        "feasible": space.feasible.tolist(),
        "arm_features": None if arm_features is None else arm_features.tolist(),
        "direction": study.direction,
        "delta": study.delta,
        "seed": study.seed,
        "trials": trial_rows(study),
        "trial_arms": [str(arm) for arm in study.trials_frame().arm],
        "pending": [
            [trial.number, show(trial.arm), show(trial.context), trial.seed]
            for trial in study.pending_trials()
        ],
    }
