"""How a sweep's time and a fit's memory grow with the data, on generated shoes.

python benchmarks/growth.py [--models NAME ...] [--shoes N ...] [--crowded]
"""

import argparse

from measure import measure

import shoemodel as sm

RUNS = {"full": {"draws": 25}, "clustered": {"warmup": 4, "draws": 12}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(RUNS), choices=RUNS)
    parser.add_argument("--shoes", nargs="+", type=int, default=[336, 3360])
    parser.add_argument("--crowded", action="store_true", help="add 336 with 2,000 marks on one")
    args = parser.parse_args()
    shoes = sm.generate_shoes(max(336, *args.shoes))
    cases = {f"{count:,}": shoes.select(range(count)) for count in args.shoes}
    if args.crowded:
        counts = [2000, *shoes.counts[1:336].tolist()]
        cases["336, one crowded"] = sm.generate_shoes(336, accidentals=counts)
    print("| Model | Shoes | Accidentals | Leaps | Sweep, ms | An accidental, µs | Peak, MB |")
    print("|---" * 7 + "|")
    for model in args.models:
        for label, data in cases.items():
            m, total = measure(data, model, chains=2, **RUNS[model]), data.counts.sum()
            print(
                f"| `{model}` | {label} | {total:,} | {m.leaps:.0f} | {m.sweep_ms:.0f} "
                f"| {1000 * m.sweep_ms / total:.1f} | {m.peak_mb:,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
