"""The arguments of `cellgmm`, and its errors. It loads JAX only when a command needs it."""

import argparse
import gc
import io
import os
import sys
from pathlib import Path
from typing import NoReturn

from cellgmm_jax import __version__

_METHODS = "refined", "penalized", "unpenalized", "cellmcd", "robgmm"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cellgmm: error: {message} (see {self.prog} --help)\n")


def _count_or_auto(text: str) -> int | str:
    if text != "auto" and not (text.isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"must be auto or a whole number from 1; got {text!r}")
    return text if text == "auto" else int(text)


def _count(text: str) -> int:
    if not (text.isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"must be a whole number from 1; got {text!r}")
    return int(text)


def _seed(text: str) -> int:
    if not (text.isdigit() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 to 2**32 - 1; got {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cellgmm", description="Find the wrong cells of a table and say what they should be, or cluster it."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="mistype some cells of a table of wines, and find them")
    clean = commands.add_parser("clean", help="find and repair the wrong cells of any table", allow_abbrev=False)
    repair = commands.add_parser(
        "repair", help="make exactly the changes in a list, such as the report's download", allow_abbrev=False
    )
    fit = commands.add_parser("fit", help="cluster a table of numbers, flagging its outlying cells", allow_abbrev=False)
    apply = commands.add_parser("apply", help="clean a table with a saved model", allow_abbrev=False)
    device = commands.add_parser(
        "check-device", help="check a GPU's results against the CPU's, and time both", allow_abbrev=False
    )
    device.add_argument("--fits", type=_count, default=256, metavar="N", help="in each batch (default: 256)")
    device.add_argument(
        "--method",
        choices=(*_METHODS, "tclust", "gradient", "cleaner"),
        nargs="+",
        default=["refined"],
        metavar="M",
        help="one or more of %(choices)s (default: refined)",
    )
    device.add_argument(
        "--scenario", type=int, choices=range(1, 7), nargs="+", default=[1, 3], metavar="N", help="default: 1 3"
    )
    apply.add_argument("model", type=Path, metavar="MODEL", help="a model.npz written by clean or fit")
    clean.add_argument(
        "--threshold", type=float, default=0.5, metavar="P", help="flag cells above this probability (default: 0.5)"
    )
    clean.add_argument(
        "--groups",
        default="auto",
        metavar="NAME|auto|none",
        help="the column that names each row's subject, such as a patient (default: auto)",
    )
    clean.add_argument(
        "--order",
        default="auto",
        metavar="NAME|rows|auto|none",
        help="the column that puts a subject's rows in order; rows for the file's own order (default: auto)",
    )
    for command, default in ((clean, "applicable"), (apply, None)):
        command.add_argument(
            "--fill",
            choices=("all", "applicable", "none"),
            default=default,
            help=f"which empty cells to fill; applicable leaves those that a label explains "
            f"(default: {default or 'as the model did'})",
        )
        command.add_argument(
            "--check",
            action="store_true",
            help="write only the findings, and exit with 3 if a cell is flagged or a column has shifted",
        )
    fit.set_defaults(check=False)
    fit.add_argument(
        "-k", type=_count_or_auto, default="auto", metavar="N|auto", help="number of clusters (default: auto)"
    )
    fit.add_argument("--method", choices=_METHODS, default="refined", help="default: refined")
    for command in (clean, fit):
        command.add_argument(
            "--columns", nargs="+", action="extend", metavar="NAME", help="model exactly these columns"
        )
    fit.add_argument(
        "--log", nargs="+", action="extend", default=[], metavar="NAME", help="model the logarithms of these columns"
    )
    fit.add_argument(
        "--alpha",
        type=float,
        help="flag about this share of clean cells (default: by likelihood; "
        "0.01 for the published methods, 0.05 for robgmm)",
    )
    for command in (demo, clean, fit, device):
        command.add_argument("--seed", type=_seed, default=0, metavar="N", help="default: 0")
    for command in (clean, repair, fit, apply):
        command.add_argument("table", type=Path, metavar="TABLE", help="a CSV, TSV, xlsx, xls, ods or Parquet file")
        command.add_argument(
            "-o",
            "--output",
            type=Path,
            metavar="DIR",
            help=f"folder for the results (default: TABLE_{'repaired' if command is repair else 'cellgmm'})",
        )
        reading = command.add_argument_group("reading the file (each is detected if not given)")
        reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
        reading.add_argument("--delimiter", metavar="CHAR", help="one character, or tab")
        reading.add_argument("--encoding", metavar="NAME", help="such as utf-8 or cp1250")
        reading.add_argument("--header", type=int, metavar="LINE", help="the line that names the columns; 0 for none")
        reading.add_argument("--sheet", metavar="NAME", help="of a workbook")
        reading.add_argument(
            "--missing",
            nargs="*",
            action="extend",
            metavar="WORD",
            help="the words that mean a missing value, such as NA or -999; among labels, then no others do",
        )
    repair.add_argument(
        "cells",
        type=Path,
        nargs="+",
        metavar="CELLS.csv",
        help="the report's download, or flagged.csv, doubtful.csv or filled.csv with your edits",
    )
    return parser


def main(argv: list[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        if arguments.command == "demo":
            from cellgmm_jax.cli.demo import demo

            demo(arguments.seed)
        elif arguments.command == "repair":
            from cellgmm_jax.cli.repair import repair

            return repair(arguments)
        elif arguments.command == "check-device":
            from cellgmm_jax.cli.device import check_device

            return check_device(arguments.method, arguments.scenario, arguments.fits, arguments.seed)
        else:
            from cellgmm_jax.cli import commands

            return {"clean": commands.clean, "fit": commands.fit, "apply": commands.apply}[arguments.command](arguments)
    except (ValueError, OSError, MemoryError) as error:
        about_file = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if about_file else str(error) or "out of memory"  # type: ignore[union-attr]
        print(f"cellgmm: error: {' '.join(message.split())}", file=sys.stderr)
        return 1
    return 0


def run() -> NoReturn:
    """The installed command."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
    try:
        code = main()
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("cellgmm: interrupted", file=sys.stderr)
        code = 130
    except BrokenPipeError:
        code = 1
    # Every file is closed by now, and a normal exit would wait for whatever XLA is still running.
    sys.stderr.flush()
    os._exit(code)
