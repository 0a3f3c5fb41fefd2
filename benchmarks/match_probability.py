"""Monte Carlo error and wall time of `shoemodel rmp`, start-up included, for 1 to 30 marks.

    python benchmarks/match_probability.py [--soles N] [--marks N ...] [--dataset FOLDER] [FLAGS]
    python benchmarks/match_probability.py --commands [--dataset FOLDER]

FLAGS go to rmp. Marks are simulated on each sole, and kept if their 3 mm discs do not overlap.
Each print is run with the count averaged out, and with as few accidentals as marks, which is the
rarest case. With --commands, it gives only the time for 8 marks, without and with a report.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import shoemodel as sm
from shoemodel.data.files.prints import save_print
from shoemodel.data.frame import cell_size_mm


def separate_marks(contact, seed):
    kept = np.empty((0, 2))
    for point in sm.simulate(sm.shipped_fit(), contact, count=250, seed=seed)[0]:
        if (np.linalg.norm((kept - point) * cell_size_mm(300), axis=1) > 6).all():
            kept = np.vstack([kept, point])
    return kept


def run(folder, flags, environment=None):
    command = [sys.executable, "-m", "shoemodel", "rmp", "contact.png", "marks.csv", "--json"]
    start = time.perf_counter()
    done = subprocess.run(
        [*command, *flags], cwd=folder, env=environment, capture_output=True, check=True
    )
    return json.loads(done.stdout), time.perf_counter() - start


def command_seconds(dataset: str | Path | None, report: bool) -> float:
    """The median time of `rmp` on 8 marks over three prints, after another has filled a new cache.

    Each print is a sole with 8 of its own accidentals, from ``dataset`` or else generated.
    """
    shoes = sm.load_shoes(dataset) if dataset else sm.generate_shoes(24)
    shoes = [shoe for shoe in shoes if len(shoe.accidentals) >= 8]
    if len(shoes) < 4:
        raise ValueError("Four shoes with at least 8 accidentals are needed.")
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("JAX_COMPILATION_CACHE", "JAX_PERSISTENT_CACHE", "SHOEMODEL_NO_"))
    }
    flags, rng, seconds = ["--report", "report.html"] * report, np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as scratch:
        environment["SHOEMODEL_CACHE_DIR"] = scratch
        for number in range(4):
            shoe, folder = shoes[number * len(shoes) // 4], Path(scratch, str(number))
            marks = rng.choice(shoe.accidentals, 8, replace=False)
            save_print(sm.Print(shoe.contact, marks), folder)
            seconds.append(run(folder, flags, environment)[1])
    return statistics.median(seconds[1:])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soles", type=int, default=1)
    parser.add_argument("--dataset", help="take soles from here; default: generated soles")
    parser.add_argument("--marks", type=int, nargs="+", default=[1, 5, 15, 30])
    parser.add_argument("--commands", action="store_true", help="time only 8 marks")
    args, flags = parser.parse_known_args()
    if args.commands:
        for name, report in (("rmp", False), ("rmp --report", True)):
            print(f"{name}: {command_seconds(args.dataset, report):.2f} s", flush=True)
        return
    flags = [str(Path(flag).resolve()) if flag.endswith(".nc") else flag for flag in flags]
    shoes = sm.load_shoes(args.dataset) if args.dataset else sm.generate_shoes(args.soles)
    print("sole marks    count  seconds  then for each model: log10, its se, the draws' se")
    for number in range(args.soles):
        contact = shoes[number].contact
        points = separate_marks(contact, number)
        for marks in args.marks:
            for count in ([], ["--count", str(marks)]):
                with tempfile.TemporaryDirectory() as folder:
                    save_print(sm.Print(contact, points[:marks]), folder)
                    result, seconds = run(folder, [*flags, *count])
                figures = "".join(
                    f"  {each['model']} {each['log10_rmp']:7.2f} {each['log10_rmp_se']:.4f} "
                    f"{each['log10_draws_se']:.3f}"
                    for each in (result, *result.get("beside", []))
                )
                label = count[-1] if count else "averaged"
                print(f"{number:4} {marks:5} {label:>8} {seconds:8.1f}{figures}", flush=True)


if __name__ == "__main__":
    main()
