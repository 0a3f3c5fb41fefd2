"""Learn how second prints differ from the first, and test the likelihood ratio on them.

    python benchmarks/reprints.py DATASET REPRINTS.csv SAME-TREAD.csv [--plot FILE] [--write FILE]

REPRINTS.csv has `shoe,x,y`: the marks of a second print of some of the dataset's shoes, unaligned.
SAME-TREAD.csv has `shoe,other`. Each second print is compared with its own shoe, and with every
tread-mate, registered by contact. No rate is stated, the distributions come from the other shoes,
and the smaller of the shipped fits' ratios counts. `--write` makes the package's reprints.json.
"""

import argparse
import csv
import json
from collections import defaultdict
from dataclasses import asdict
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import shoemodel as sm
from shoemodel.evaluation.checks.reprints import Difference, Performance, learn_variation
from shoemodel.evidence.assumptions import Assumptions
from shoemodel.evidence.importance.average import Effort
from shoemodel.evidence.scene import Scene
from shoemodel.evidence.unknowns.ratio import UncertainPrint
from shoemodel.models.registry import SHIPPED
from shoemodel.scans.registration import register
from shoemodel.scans.transform import apply

SHARES = {"30% of the marks": (0.3, 4), "all marks": (1.0, 1)}  # and how many random choices
BLUE, VERMILION = "#0072B2", "#D55E00"


def rows_of(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def log10_ratios(fits, shoe, marks, suspects, variation):
    """``[with and without the tread effect, suspects]``, more roughly than ``likelihood_ratio``."""
    each = []
    for fit in fits:
        scene = Scene.of(fit, sm.Print(shoe.contact, marks), 0.0)
        uncertain = UncertainPrint(fit, scene, Assumptions(variation=variation))
        other = uncertain.other_shoe(0, Effort(0.1, interval=False)).value
        each.append(
            [
                [uncertain.weigh(one, 0, hot_spots, runs=1).log10 - other for one in suspects]
                for hot_spots in (True, False)
            ]
        )
    return np.min(each, axis=0)


def performance(by_shoe, choice=slice(None), effect=0):
    """``by_shoe`` holds ``[choices, with and without, the true shoe and then its mates]``."""
    ratios = [one[choice, effect] for one in by_shoe]
    same, different = ([one[..., part].ravel() for one in ratios] for part in (0, slice(1, None)))
    return Performance(np.concatenate(same), np.concatenate(different))


def describe(name, by_shoe):
    rng, choices = np.random.default_rng(0), range(len(by_shoe[0]))
    for effect, words in enumerate(("with", "without")):
        found = performance(by_shoe, effect=effect)
        picks = rng.integers(len(by_shoe), size=(1000, len(by_shoe)))
        resampled = [performance([by_shoe[i] for i in pick], effect=effect).cllr for pick in picks]
        each = [performance(by_shoe, choice, effect) for choice in choices]
        print(
            f"{name}, {words} the tread effect: Cllr {found.cllr:.3f}",
            f"({np.quantile(resampled, [0.025, 0.975]).round(3)} over shoes,",
            f"{np.round([one.cllr for one in each], 3)} by choice),",
            f"{found.recalibrated().cllr:.3f} at best\n"
            f"  true shoe: median {np.median(found.same):.1f}, least {found.same.min():.2f},",
            f"{np.sum(found.same < 0)} of {len(found.same)} below 1\n"
            f"  others: median {np.median(found.different):.1f}, most {found.different.max():.2f},",
            f"{np.sum(found.different > 0)} of {len(found.different)} above 1\n"
            f"  supported, by choice: {[one.supported for one in each]}",
        )


def draw(results, path):
    figure, axes = plt.subplots(len(results), 2, figsize=(9, 6.4), layout="constrained")
    for (tippett, calibration), (name, by_shoe) in zip(axes, results.items(), strict=True):
        found = performance(by_shoe)
        tippett.ecdf(found.same, label="true shoe: share at or below", color=BLUE)
        tippett.ecdf(
            found.different, complementary=True, label="others: share above", color=VERMILION
        )
        tippett.axvline(0, color="grey", lw=0.8)
        tippett.set(title=f"Tippett plot, {name}", xlabel="log10 ratio", ylabel="share")
        tippett.legend(loc="lower right", fontsize=8)
        best = found.recalibrated()
        given, after = (np.concatenate([one.same, one.different]) for one in (found, best))
        order = np.argsort(given)
        calibration.step(given[order], after[order].clip(-5, 5), color=BLUE, where="mid")
        calibration.axline((0, 0), slope=1, color="grey", lw=0.8)
        calibration.set(title=f"Calibration, {name}", xlim=(-4, 4), ylim=(-4, 4))
        calibration.set(xlabel="log10 ratio", ylabel="log10 ratio that the outcomes bear out")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("dataset", "reprints", "same_tread", "--plot", "--write"):
        parser.add_argument(name)
    args = parser.parse_args()
    shoes, prints, mates = sm.load_shoes(args.dataset), defaultdict(list), defaultdict(list)
    for row in rows_of(args.reprints):
        prints[row["shoe"]].append((float(row["x"]), float(row["y"])))
    for row in rows_of(args.same_tread):
        mates[row["shoe"]].append(shoes[row["other"]])
        mates[row["other"]].append(shoes[row["shoe"]])
    fits = [sm.shipped_fit(model).thinned(16) for model in SHIPPED]
    differences = {name: Difference.between(fits[0], shoes[name], prints[name]) for name in prints}

    rng, results = np.random.default_rng(0), {}
    for title, (share, choices) in SHARES.items():
        results[title] = []
        for name, marks in prints.items():
            shoe, kept = shoes[name], round(share * len(marks))
            variation = learn_variation(one for other, one in differences.items() if other != name)
            suspects = [shoe.accidentals] + [
                apply(register(mate.contact, shoe.contact, shoes.support).matrix, mate.accidentals)
                for mate in mates[name]
            ]
            subsets = [rng.permutation(marks)[:kept] for _ in range(choices)]
            ratios = [log10_ratios(fits, shoe, some, suspects, variation) for some in subsets]
            results[title].append(np.array(ratios))
        describe(title, results[title])

    if args.plot:
        draw(results, args.plot)
    if args.write:
        # Choices of marks from one print are no new comparisons, so each has bounds of its own.
        low, high = np.transpose(
            [
                performance(by_shoe, choice).supported
                for by_shoe in results.values()
                for choice in range(len(by_shoe[0]))
            ]
        )
        learnt = {
            "shoes": len(prints),
            "log10_supported": [low.max(), high.min()],
            "variation": asdict(learn_variation(differences.values())),
        }
        rounded = json.loads(json.dumps(learnt), parse_float=lambda text: round(float(text), 3))
        Path(args.write).write_text(json.dumps(rounded, indent=2) + "\n")


if __name__ == "__main__":
    main()
