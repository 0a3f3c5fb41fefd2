"""How a sweep's time and a fit's memory grow with the data, on generated shoes.

python benchmarks/growth.py
"""

from measure import measure

import shoemodel as sm


def main() -> None:
    shoes = sm.generate_shoes(3360)
    crowded = sm.generate_shoes(336, accidentals=[2000, *shoes.counts[1:336].tolist()])
    cases = {f"{n:,}": shoes.select(range(n)) for n in (34, 336, 3360)}
    cases["336, one with 2,000 accidentals"] = crowded
    print("| Shoes | Accidentals | Sweep, ms | A sweep an accidental, µs | Peak, MB |")
    print("|---" * 5 + "|")
    for label, data in cases.items():
        m, total = measure(data, chains=2, warmup=100, draws=25), data.counts.sum()
        print(
            f"| {label} | {total:,} | {m.sweep_ms:.1f} | {1000 * m.sweep_ms / total:.1f} "
            f"| {m.peak_mb:,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
