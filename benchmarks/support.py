"""How a derived support compares with a dataset's own, and how well it holds new shoes.

Usage: python benchmarks/support.py DATASET
"""

import argparse
from dataclasses import replace

import numpy as np

import shoemodel as sm
from shoemodel.data.frame import values_at, within_reach

REPEATS = 20
STAMPS = {"apart from": np.s_[20:70, 90:99], "touching": np.s_[25:55, 66:99]}


def overlap(first, second):
    return (first & second).sum() / (first | second).sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset")
    shoes = sm.load_shoes(parser.parse_args().dataset)
    derived = sm.derive_support(shoes)
    print(
        f"{derived.sum():,} cells derived and {shoes.support.sum():,} given; "
        f"intersection over union {overlap(derived, shoes.support):.3f}"
    )
    for label, place in STAMPS.items():
        stamp = np.zeros(shoes.shape, bool)
        stamp[place] = True
        support = sm.derive_support(replace(shoe, contact=shoe.contact | stamp) for shoe in shoes)
        print(f"A stamp {label} every sole changes {(support != derived).sum():,} cells")

    print("shoes  cells  other shoes' accidentals: outside, beyond reach")
    for count in (count for count in (1, 5, 30, 100, 286) if count < len(shoes)):
        cells, outside, beyond = [], [], []
        for seed in range(REPEATS):
            used, others = shoes.split(len(shoes) - count, seed)
            support = sm.derive_support(used)
            points = np.concatenate([shoe.accidentals for shoe in others])
            cells.append(support.sum())
            outside.append(1 - values_at(support, points).mean())
            beyond.append(1 - within_reach(support, points, 3).mean())
        print(f"{count:5} {np.mean(cells):6,.0f}  {np.mean(outside):.3%}  {np.mean(beyond):.3%}")


if __name__ == "__main__":
    main()
