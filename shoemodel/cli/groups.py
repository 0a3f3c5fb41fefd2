"""The flag that names partners and duplicates, which several commands share."""

import argparse
from pathlib import Path


def add_groups(parser: argparse.ArgumentParser, effect: str) -> None:
    parser.add_argument(
        "--groups",
        type=Path,
        metavar="TABLE",
        help=f"partners and duplicates, as from `shoemodel treads`: they {effect}",
    )
