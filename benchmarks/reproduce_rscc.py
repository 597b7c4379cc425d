"""Tables 1 to 3 of Keslin et al., "A Classification Method for Ranking and Selection with
Covariates"."""

import time
from functools import partial

from benchmarks.guarantees import read_scale, score, verdict
from benchmarks.report import markdown, publish
from botorch_crs.baselines import KN, RSCC, FDHet, FDHom, factorial_design, latin_hypercube_design
from botorch_crs.problems.inventory import Inventory
from botorch_crs.problems.linear import Linear
from botorch_crs.space.distributions import sobol_points

# EPGS and samples, for RSCC, TS (FDHom) and TS+ (FDHet).
TABLE_1 = {
    "benchmark": ((0.96, 21982), (0.96, 48276), (0.98, 67222)),
    "two-arms": ((0.95, 4957), (0.95, 9446), (0.97, 13026)),
    "eight-arms": ((0.96, 39877), (0.97, 95707), (0.99, 133034)),
    "increasing-noise": ((0.96, 19630), (0.96, 54265), (0.98, 75511)),
    "decreasing-noise": ((0.97, 28763), (0.96, 54223), (0.98, 75341)),
    "heteroscedastic": ((0.97, 31591), (0.94, 60242), (0.99, 83994)),
    "one-feature": ((0.95, 5511), (0.97, 22545), (0.97, 25716)),
    "five-features": ((0.96, 88014), (0.96, 72821), (0.99, 117234)),
    "normal-covariates": ((0.96, 22066), (0.96, 47477), (0.98, 65886)),
}
# By design size and n0: RSCC's EPGS and samples, and the samples of TS+, whose EPGS is always 1.
TABLE_2 = {
    (5, 9): (0.95, 430, 2070),
    (10, 9): (0.98, 860, 1368),
    (15, 9): (0.99, 1293, 1568),
    (20, 9): (0.99, 1724, 1815),
    (25, 9): (0.99, 2154, 2106),
    (30, 9): (1, 2582, 2404),
    (5, 6): (0.95, 422, 3336),
    (10, 6): (0.98, 860, 2315),
    (15, 6): (0.99, 1277, 2587),
    (20, 6): (0.99, 1707, 2836),
    (25, 6): (0.99, 2140, 3136),
    (30, 6): (1, 2582, 3416),
}
# By outer quantile and n0: EPGS and samples.
TABLE_3 = {(0.05, 6): (1, 746), (0.05, 9): (1, 469), (0.01, 6): (0.95, 591), (0.01, 9): (0.94, 384)}

# From an independent implementation.
CHECKED_HETEROSCEDASTIC_SAMPLES = 32515
CHECKED_EPGS = {5: 0.952, 10: 0.977, 15: 0.987, 20: 0.991, 25: 0.993, 30: 0.995}
CHECKED_SAMPLES = {(5, 9): 368, (5, 6): 284, (30, 9): 2208, (30, 6): 1710}


def linear_suite(scale: float) -> str:
    """Table 1."""
    rows = []
    rscc = RSCC(1.0, n0=50, procedure=partial(KN, lookahead=512), scale=None)
    for case, ((epgs, samples), *others) in TABLE_1.items():
        problem = Linear(case)
        # A run's EPGS averages over the design points, so larger designs need fewer runs.
        scores = score(f"{case} RSCC", rscc, problem, scale * 8000 / len(problem.space.contexts))
        reference = CHECKED_HETEROSCEDASTIC_SAMPLES if case == "heteroscedastic" else samples
        agreement = verdict(
            samples=(scores.samples, reference, 0.02 * reference),
            EPGS=(scores.pcs_mean, epgs, 0.015),
        )
        cells = [("RSCC", scores, epgs, samples, agreement)]
        for kind, printed in zip((FDHom, FDHet), others, strict=True):
            h = kind(1.0, n0=50, covariates=problem.covariates).critical_constant(problem.space)
            scores = score(f"{case} {kind.__name__}", kind(1.0, n0=50, h=h), problem, scale * 100)
            cells.append((kind.__name__, scores, *printed, ""))
        rows += [
            {
                "Case": case,
                "Procedure": name,
                "Runs": f"{scores.runs:,}",
                "EPGS": scores.pcs_mean.beside(epgs, 3),
                "Samples": scores.samples.beside(samples),
                "In tolerance": agreement,
            }
            for name, scores, epgs, samples, agreement in cells
        ]
    return markdown(rows)


def latin_hypercubes(scale: float) -> str:
    """Table 2. Every run has a design of its own, and so FDHet has an h of its own."""
    problem, rows = Inventory(), []
    covariates = sobol_points(problem.covariates, 4096)
    for (size, n0), (epgs, samples, linear_samples) in TABLE_2.items():
        design = partial(latin_hypercube_design, problem.covariates, size)
        rscc = RSCC(problem.delta, n0=n0, scale=None)
        ours = score(f"{size} {n0} RSCC", rscc, problem, scale * 2400 / size, design)
        fdhet = FDHet(problem.delta, n0=n0, covariates=covariates)
        linear = score(f"{size} {n0} FDHet", fdhet, problem, scale * 900 / size, design)
        checks = {"EPGS": (ours.pcs_mean, CHECKED_EPGS[size], 0.005)}
        if checked := CHECKED_SAMPLES.get((size, n0)):
            checks["samples"] = (ours.samples, checked, 0.02 * checked)
        rows.append(
            {
                "m": size,
                "n0": n0,
                "Runs": f"{ours.runs:,} and {linear.runs:,}",
                "RSCC EPGS": ours.pcs_mean.beside(epgs, 4),
                "RSCC samples": ours.samples.beside(samples),
                "Checked": f"{CHECKED_EPGS[size]}" + (f" and {checked:,}" if checked else ""),
                "In tolerance": verdict(**checks),
                "FDHet EPGS": linear.pcs_mean.beside(1, 4),
                "FDHet samples": linear.samples.beside(linear_samples),
            }
        )
    return markdown(rows)


def factorials(scale: float) -> str:
    """Table 3."""
    covariates, rows = Inventory().covariates, []
    for (quantile, n0), (epgs, samples) in TABLE_3.items():
        problem = Inventory(factorial_design([[quantile, 1 - quantile]] * 2, covariates))
        h = FDHet(problem.delta, n0=n0, covariates=covariates).critical_constant(problem.space)
        scores = score(f"{quantile} {n0}", FDHet(problem.delta, n0=n0, h=h), problem, scale * 400)
        rows.append(
            {
                "Quantile": quantile,
                "n0": n0,
                "Runs": f"{scores.runs:,}",
                "FDHet EPGS": scores.pcs_mean.beside(epgs, 4),
                "FDHet samples": scores.samples.beside(samples),
            }
        )
    return markdown(rows)


def main() -> None:
    scale, start = read_scale(__doc__), time.process_time()
    publish("reproduction.md", "rscc-table-1", linear_suite(scale))
    publish("reproduction.md", "rscc-table-2", latin_hypercubes(scale))
    publish("reproduction.md", "rscc-table-3", factorials(scale))
    minutes = (time.process_time() - start) / 60
    publish("reproduction.md", "rscc-time", f"These tables took {minutes:.1f} core-minutes.")


if __name__ == "__main__":
    main()
