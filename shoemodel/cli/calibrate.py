"""Compare how often held-out shoes match trial prints with how often a fit says they would.

Trial prints have 1 to 4 marks, spread out or close together, placed at random on each shoe's
contact surface without a look at its accidentals. A ratio of observed to predicted above 1 means
that the model UNDERSTATES the chance of a match, and so overstates the evidence. The uniform model
is shown too. Rare matches need many shoes: pool the folds of a cross-validation.

examples:
  shoemodel calibrate fit.nc test --plot calibration.png
  shoemodel compare shoes --folds 4 --models full -o cv && shoemodel calibrate cv shoes
"""

import argparse
from functools import partial

from shoemodel.cli.checks import add_check_arguments, run_check


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_check_arguments(parser, simulations=64)
    parser.add_argument(
        "--radius-mm",
        type=float,
        default=3.0,
        metavar="R",
        help="how near an accidental must be to a mark, from 0.1 to 10 (default: %(default)g)",
    )
    parser.add_argument(
        "--trials",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="multiply the number of trial prints by this, up to 20 (default: %(default)g)",
    )


def run(args: argparse.Namespace) -> None:
    from shoemodel.evaluation.checks.calibration import calibrate

    run_check(args, partial(calibrate, radius_mm=args.radius_mm, trials=args.trials), "calibration")
