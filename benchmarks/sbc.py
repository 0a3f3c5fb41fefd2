"""Simulation-based calibration of the tuned sampler, warm-up and all, on small problems.

    python benchmarks/sbc.py [--problems N] [--plot FILE]

Each problem draws parameters from the paper's priors, simulates accidentals and fits them. If the
sampler is right, the rank of each true value among its posterior draws is uniform.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from tqdm import trange

import shoemodel as sm
from shoemodel.core.simulate import simulate_shoes

SHOES, ACCIDENTALS, GRID = 4, 15, (40, 20)
KEPT, THINNING, BINS = 39, 12, 10


def quantities(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    w, phi = np.log(draws["w"]), np.log(draws["phi"])
    return {
        "q": draws["q"],
        "kappa_h[0]": draws["kappa_h"][..., 0],
        "kappa_v[1]": draws["kappa_v"][..., 1],
        "p_h[3]": draws["p_h"][..., 3],
        "phi[0]": phi[..., 0],
        "phi[31]": phi[..., 31],
        "phi[0] / phi[31]": phi[..., 0] - phi[..., 31],
        "w[0]": w[..., 0],
        "w[2] / w[5]": w[..., 2] - w[..., 5],
        "mean log w": w.mean(axis=-1),
    }


def ranks(problems: int) -> dict[str, np.ndarray]:
    soles, model = sm.generate_shoes(SHOES, shape=GRID), sm.Model()
    truths = model.prior_predictive(soles, draws=problems).parameters()

    found = []
    for problem in trange(problems, mininterval=5):
        truth = {name: values[problem] for name, values in truths.items()}
        rng, draw = np.random.default_rng(problem), {name: v[None] for name, v in truth.items()}
        shoes = []
        for shoe in soles:
            sole = model.family.sole(shoe.contact, soles.support)
            (points,) = simulate_shoes(rng, model.family, draw, sole, np.array([ACCIDENTALS]))
            shoes.append(sm.Shoe(shoe.name, shoe.contact, points))
        data = sm.Shoes(shoes, soles.support)
        fit = model.fit(data, chains=1, draws=KEPT * THINNING, seed=problem, progress=False)
        drawn = quantities(fit.parameters(KEPT))
        found.append({name: (drawn[name] < true).sum() for name, true in quantities(truth).items()})
    return {name: np.array([each[name] for each in found]) for name in found[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument("--plot", default="sbc.png")
    args = parser.parse_args()
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    band = stats.binom.interval(0.99, args.problems, 1 / BINS)
    panels = figure.subplots(2, 5, sharex=True, sharey=True).ravel()
    for ax, (name, values) in zip(panels, ranks(args.problems).items(), strict=True):
        ax.axhspan(*band, color="0.88", zorder=0)
        counts, *_ = ax.hist(values, bins=BINS, range=(0, KEPT + 1), color="#0072B2", rwidth=0.85)
        p_value = stats.chisquare(counts).pvalue
        ax.set_title(f"{name}, p = {p_value:.2f}", fontsize=10)
        print(f"{name:18} p = {p_value:.3f}")
    figure.supxlabel(f"Rank of the true value among {KEPT} draws (grey: 99% of uniform bins)")
    figure.supylabel("Problems")
    figure.savefig(args.plot, dpi=90)


if __name__ == "__main__":
    main()
