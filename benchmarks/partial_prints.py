"""How the stand-in for hidden contact changes a match probability, on shoes seen whole.

    python benchmarks/partial_prints.py DATASET [--fit FIT.nc | --model NAME]

With a fixed count, a rare match is proportional to the model's density at each mark. Hiding part
of a sole changes that density by one factor a mark, through the sole's total weight. A factor
above 1 errs towards a larger probability. The last column is the solidity in view, less the whole
sole's, which sets the strength of the clustered model's fine field.
"""

import argparse

import numpy as np

import shoemodel as sm
from shoemodel.evidence.scene import Scene
from shoemodel.evidence.surface import Surface
from shoemodel.model.clustered.solidity import solidity_in_view

Y, X = np.indices((200, 100))
MASKS = {
    "front half": Y > 100,
    "heel": Y < 70,
    "left side": X < 45,
    "ball": (Y > 115) & (Y < 155),
    "patch": np.hypot(X - 45, Y - 135) < 18,
    "all but the heel": Y > 45,
}


def share_at(fit, contact, cells):
    surface = Surface(fit, contact)
    weights = surface.weights(np.array([surface.centre]), np.zeros((1, surface.noise_size))).cells
    return weights[0, cells[fit.support]].sum() / weights.sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset")
    parser.add_argument("--fit")
    parser.add_argument("--model", default="full")
    args = parser.parse_args()
    fit = sm.load_fit(args.fit) if args.fit else sm.shipped_fit(args.model)
    shoes = sm.load_shoes(args.dataset)
    print(
        "visible           shoes  factor a mark: 5%, 50%, 95%  below 1  median if left bare"
        "  solidity: 5%, 95%"
    )
    everywhere = np.ones_like(fit.support)
    solidities = [solidity_in_view(shoe.contact, everywhere, fit.support) for shoe in shoes]
    for name, visible in MASKS.items():
        factors, shifts = [], []
        for shoe, solidity in zip(shoes, solidities, strict=True):
            shown = np.argwhere(shoe.contact & visible & fit.support)[:, ::-1] + 0.5
            if len(shown) >= 100:
                mark = shown[[np.argmin(np.linalg.norm(shown - shown.mean(axis=0), axis=1))]]
                scene = Scene.of(fit, sm.Print(shoe.contact, mark, visible=visible), 3.0)
                whole, *guessed = (
                    share_at(fit, contact, visible & shoe.contact)
                    for contact in (shoe.contact, scene.contact, scene.bare_contact)
                )
                factors.append(np.divide(guessed, whole))
                shifts.append(solidity_in_view(shoe.contact, visible, fit.support) - solidity)
        filled, bare = np.transpose(factors)
        quantiles = "".join(f"{value:6.2f}" for value in np.quantile(filled, [0.05, 0.5, 0.95]))
        print(
            f"{name:17} {len(filled):5} {quantiles:>28} {np.mean(filled < 1):8.1%} "
            f"{np.median(bare):20.2f} {np.quantile(shifts, 0.05):+12.2f} "
            f"{np.quantile(shifts, 0.95):+5.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
