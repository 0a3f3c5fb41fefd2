"""Compile time, time a sweep, worst ESS a second and peak memory of both samplers.

    python benchmarks/samplers.py [DATASET]

`tuned` runs with its defaults. `published` would need days to converge, so it gets a short run,
and the ESS of chains that have not converged overstates what it achieves.
"""

import argparse

from measure import measure

import shoemodel as sm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", nargs="?", help="default: 336 generated shoes")
    parser.add_argument("--published-draws", type=int, default=200, metavar="N")
    args = parser.parse_args()
    shoes = sm.load_shoes(args.dataset) if args.dataset else sm.generate_shoes(336)
    short = {"chains": 2, "warmup": args.published_draws // 4, "draws": args.published_draws}
    print(
        "| Sampler | Draws a chain | Total, s | Compiling, s | Sweep, ms | Worst R-hat "
        "| Worst ESS | ESS a second of sampling | Peak, MB |"
    )
    print("|---" * 9 + "|")
    for sampler, options in (("tuned", {}), ("published", short)):
        m = measure(shoes, sampler=sampler, **options)
        print(
            f"| `{sampler}` | {m.draws} | {m.total_s:.0f} | {m.compile_s:.0f} | {m.sweep_ms:.0f} "
            f"| {m.r_hat:.3f} | {m.ess:.0f} | {m.ess / m.sampling_s:.2g} | {m.peak_mb:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
