"""The commands of `matern-mlmc`, with their arguments and their help."""

import argparse
from typing import Any

_METHODS = "auto, mlmc, mlqmc, cmlmc, mimc, miqmc, unbiased, mc or qmc"


def command_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="matern-mlmc",
        description="Expected values, with error bars, for flow through uncertain media.",
        epilog="Exit status: 0 done, 1 broken installation, 2 bad input, 3 tolerance not reached.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        each = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        each.set_defaults(command=name)
        return each

    new = command("new", "write a commented problem file that runs as it is")
    new.add_argument("file", nargs="?", default="problem.toml", help="default: problem.toml")
    run = command("run", "estimate a problem's quantities to its tolerance")
    check = command("check", "show how the levels converge, and whether they telescope")
    plan = command("plan", "forecast a run's levels, samples, time and memory")
    for each in (run, check, plan):
        each.add_argument("file", help="a problem file")
        each.add_argument("--seed", type=int, metavar="N", help="overrides the file's")
        each.add_argument("--json", action="store_true", help="print one JSON object")
        each.add_argument("--workers", type=int, metavar="N", help="default: the usable cores")
    for each in (run, check):
        each.add_argument("--store", metavar="PATH", help="keep samples here, and resume from them")
    run.add_argument("--max-seconds", type=float, metavar="S", help="overrides the file's")
    run.add_argument("--method", metavar="M", help=f"{_METHODS}; overrides the file's")
    run.add_argument("--output", metavar="FILE", help="save the result as JSON, for `report`")
    run.add_argument("--maps", action="store_true", help="also map the solution's mean and spread")
    plan.add_argument("--method", metavar="M", help="mlmc or cmlmc; overrides the file's")
    check.add_argument("--max-level", type=int, metavar="L", help="default: up to 4")
    check.add_argument("--samples", type=int, metavar="N", help="on each level, at least")

    report = command("report", "draw a result's levels, distributions and maps")
    report.add_argument("source", help="a saved result, or a store")
    report.add_argument("--output", metavar="FOLDER", help="default: the source's name, + -report")
    report.add_argument(
        "--pixel-size", type=float, metavar="S", help="of the maps' GeoTIFF, which it asks for"
    )
    field = command("field", "write realisations of the field for ParaView")
    field.add_argument("file", help="a problem file")
    field.add_argument("--levels", type=_index, nargs="+", metavar="L", help="coupled; default: 2")
    field.add_argument("--samples", type=int, metavar="N", default=1, help="default: 1")
    field.add_argument("--seed", type=int, metavar="N", help="overrides the file's")
    field.add_argument("--output", metavar="FILE", default="field.vtu", help="default: field.vtu")

    fit = command("fit", "estimate the field's parameters from its measurements")
    fit.add_argument("file", help="a problem file with measurements, or a table of them")
    fit.add_argument(
        "--hold",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="keep a parameter fixed; a name alone keeps the problem file's value",
    )
    fit.add_argument(
        "--anisotropic", action="store_true", help="fit two lengths in plan, and an angle"
    )
    fit.add_argument("--convention", metavar="C", help="of the lengths; overrides the file's")
    fit.add_argument(
        "--output", metavar="FILE", help="the figure; default: FILE's name, + -fit.png"
    )
    columns = fit.add_argument_group("for a table, as in a problem file's measurements")
    for name in ["x", "y", "z", "conductivity", "log-conductivity"]:
        columns.add_argument(f"--{name}", metavar="COLUMN")
    columns.add_argument("--error", type=_number_or_name, metavar="E", help="a number or a column")
    columns.add_argument("--scale", type=float, metavar="S", help="a factor on the coordinates")
    for name in ["crs", "sheet", "decimal"]:
        columns.add_argument(f"--{name}")

    serve = command("serve", "answer UM-Bridge requests for a problem's quantities")
    serve.add_argument("file", help="a problem file")
    serve.add_argument("--name", default="forward", help="the model's; default: forward")
    serve.add_argument("--port", type=int, default=4242, help="default: 4242")
    serve.add_argument("--host", default="127.0.0.1", help="default: only this machine")
    cache = command("cache", "show what the cache holds")
    cache.add_argument("--clear", action="store_true", help="empty it first")
    export = command("export", "write a store's samples as CSV")
    export.add_argument("store")
    export.add_argument("file", nargs="?", help="a new file; default: standard output")
    replay = command("replay", "run a failed sample again, as its message says")
    replay.add_argument("file", help="a problem file")
    replay.add_argument("--levels", type=_index, nargs="+", metavar="L", required=True)
    replay.add_argument("--block", type=int, metavar="B", required=True)
    replay.add_argument("--sample", type=int, metavar="S", help="default: the whole block")
    replay.add_argument("--method", metavar="M", help="overrides the file's")
    replay.add_argument("--seed", type=int, metavar="N", help="overrides the file's")
    return parser


def _index(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no level, or index such as 2,1") from None


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"matern-mlmc {version('matern-mlmc')}")
        parser.exit()
