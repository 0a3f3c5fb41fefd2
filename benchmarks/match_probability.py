"""Monte Carlo error and wall time of `shoemodel rmp`, start-up included, for 1 to 30 marks.

    python benchmarks/match_probability.py [--soles N] [--marks N ...] [--dataset FOLDER] [FLAGS]

FLAGS go to rmp. Marks are simulated on each sole, and kept if their 3 mm discs do not overlap.
Each print is run with the count averaged out, and with as few accidentals as marks, which is the
rarest case.
"""

import argparse
import json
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


def run(folder, flags):
    command = [sys.executable, "-m", "shoemodel", "rmp", "contact.png", "marks.csv", "--json"]
    start = time.perf_counter()
    done = subprocess.run([*command, *flags], cwd=folder, capture_output=True, check=True)
    return json.loads(done.stdout), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soles", type=int, default=1)
    parser.add_argument("--dataset", help="take soles from here; default: generated soles")
    parser.add_argument("--marks", type=int, nargs="+", default=[1, 5, 15, 30])
    args, flags = parser.parse_known_args()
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
