"""Tables 1 and 2 of Shen, Hong and Zhang, "Ranking and Selection with Covariates"."""

import time

from benchmarks.guarantees import read_scale, score, verdict
from benchmarks.report import markdown, publish, with_error
from botorch_crs.baselines import FDHet, FDHom
from botorch_crs.problems.linear import Linear

N0 = 50
PROCEDURES = (FDHom, FDHet)
# h, samples, PCS_E and PCS_min, for FDHom and then for FDHet.
PRINTED = {
    "mean": {
        "benchmark": ((3.423, 46865, 0.9610, 0.7439), (4.034, 65138, 0.9801, 0.8080)),
        "two-arms": ((2.363, 8947, 0.9501, 0.8084), (2.781, 12380, 0.9702, 0.8517)),
        "eight-arms": ((3.822, 93542, 0.9650, 0.7246), (4.510, 130200, 0.9842, 0.8052)),
        "random-means": ((3.423, 46865, 0.9987, 0.9410), (4.034, 65138, 0.9994, 0.9615)),
        "increasing-noise": ((3.423, 52698, 0.9618, 0.7549), (4.034, 73265, 0.9807, 0.8147)),
        "decreasing-noise": ((3.423, 52720, 0.9614, 0.7501), (4.034, 73246, 0.9806, 0.8114)),
        "heteroscedastic": ((3.423, 58626, 0.9232, 0.6336), (4.034, 81555, 0.9846, 0.8591)),
        "one-feature": ((4.612, 21288, 0.9593, 0.7941), (4.924, 24266, 0.9662, 0.8223)),
        "five-features": ((2.141, 73428, 0.9656, 0.7446), (2.710, 117630, 0.9895, 0.8379)),
    },
    "worst": {
        "benchmark": ((5.927, 140540, 0.9989, 0.9594), (6.990, 195340, 0.9997, 0.9825)),
        "two-arms": ((4.362, 30447, 0.9958, 0.9466), (5.132, 42164, 0.9987, 0.9701)),
        "eight-arms": ((6.481, 268750, 0.9993, 0.9642), (7.651, 374720, 0.9999, 0.9849)),
        "random-means": ((5.927, 140540, 1.0000, 0.9958), (6.990, 195340, 1.0000, 0.9981)),
        "increasing-noise": ((5.927, 158140, 0.9989, 0.9574), (6.990, 219870, 0.9998, 0.9862)),
        "decreasing-noise": ((5.927, 158100, 0.9990, 0.9617), (6.990, 219740, 0.9998, 0.9826)),
        "heteroscedastic": ((5.927, 175700, 0.9952, 0.8999), (6.990, 244490, 0.9999, 0.9899)),
        "one-feature": ((7.155, 51161, 0.9954, 0.9600), (7.648, 58493, 0.9971, 0.9708)),
        "five-features": ((3.792, 230220, 0.9994, 0.9539), (4.804, 369310, 1.0000, 0.9907)),
    },
}
CHECKED_SAMPLES = (45993, 63803)  # The benchmark with the exact h, from another implementation.


def constants() -> str:
    """The twenty distinct values of h, and the time that the slowest took."""
    rows, slowest = [], 0.0
    for case in ("benchmark", "two-arms", "eight-arms", "one-feature", "five-features"):
        problem, row = Linear(case), {"Case": case}
        for criterion, table in PRINTED.items():
            for kind, (printed, *_) in zip(PROCEDURES, table[case], strict=True):
                procedure = kind(1.0, n0=N0, covariates=problem.covariates, criterion=criterion)
                start = time.perf_counter()
                h = procedure.critical_constant(problem.space)
                slowest = max(slowest, time.perf_counter() - start)
                row[f"{kind.__name__}, {criterion}"] = f"{h:.4f} ({printed:.3f})"
        rows.append(row)
    return f"{markdown(rows)}\n\nThe slowest of these took {slowest:.2f} s."


def with_printed_h(criterion: str, scale: float) -> str:
    """One of the paper's tables. The rows that have tolerances get the most runs."""
    rows = []
    for case, cells in PRINTED[criterion].items():
        checked = criterion == "mean" and case in ("benchmark", "heteroscedastic")
        for kind, (h, samples, pcs_mean, pcs_worst) in zip(PROCEDURES, cells, strict=True):
            label, runs = f"{criterion} {case} {kind.__name__}", 4000 if checked else 200
            scores = score(label, kind(1.0, n0=N0, h=h), Linear(case), scale * runs)
            row = {
                "Case": case,
                "Procedure": kind.__name__,
                "Runs": f"{scores.runs:,}",
                "Samples": scores.samples.beside(samples),
                "PCS_E": scores.pcs_mean.beside(pcs_mean, 4),
                "PCS_min": scores.pcs_corner.beside(pcs_worst, 3),
            }
            if checked:
                row["In tolerance"] = verdict(
                    samples=(scores.samples, samples, 0.005 * samples),
                    PCS_E=(scores.pcs_mean, pcs_mean, 0.006),
                    PCS_min=(scores.pcs_corner, pcs_worst, 0.02),
                )
            rows.append(row)
    return markdown(rows)


def with_exact_h(scale: float) -> str:
    """The benchmark as a user would run it."""
    problem, rows = Linear(), []
    for kind, samples in zip(PROCEDURES, CHECKED_SAMPLES, strict=True):
        h = kind(1.0, n0=N0, covariates=problem.covariates).critical_constant(problem.space)
        scores = score(f"exact {kind.__name__}", kind(1.0, n0=N0, h=h), problem, scale * 400)
        rows.append(
            {
                "Procedure": kind.__name__,
                "Runs": f"{scores.runs:,}",
                "Samples (checked)": scores.samples.beside(samples),
                "PCS_E": with_error(*scores.pcs_mean, 4),
                "In tolerance": verdict(samples=(scores.samples, samples, 0.005 * samples)),
            }
        )
    return markdown(rows)


def main() -> None:
    scale, start = read_scale(__doc__), time.process_time()
    publish("reproduction.md", "linear-h", constants())
    publish("reproduction.md", "linear-table-1", with_printed_h("mean", scale))
    publish("reproduction.md", "linear-table-2", with_printed_h("worst", scale))
    publish("reproduction.md", "linear-exact", with_exact_h(scale))
    minutes = (time.process_time() - start) / 60
    publish("reproduction.md", "linear-time", f"These tables took {minutes:.1f} core-minutes.")


if __name__ == "__main__":
    main()
