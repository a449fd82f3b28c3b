"""The command `matern-mlmc`. Heavy imports wait until a command runs, so that help is quick."""

import argparse
import contextlib
import dataclasses
import json
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from matern_mlmc.errors import InputError, SampleError, SetupError, about
from matern_mlmc.text import printable

REACHED, BROKEN_SETUP, BAD_INPUT, NOT_REACHED = 0, 1, 2, 3


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        return options.command(options)
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except SetupError as error:
        return _fail(str(error), BROKEN_SETUP)
    except (SampleError, MemoryError, KeyboardInterrupt) as error:
        return _fail(_cause(error), NOT_REACHED)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="matern-mlmc",
        description="Expected values, with error bars, for flow through uncertain media.",
        epilog="Exit status: 0 done, 1 broken installation, 2 bad input, 3 tolerance not reached.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: object, summary: str) -> argparse.ArgumentParser:
        each = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        each.set_defaults(command=function)
        return each

    new = command("new", _new, "write a commented problem file that runs as it is")
    new.add_argument("file", nargs="?", default="problem.toml", help="default: problem.toml")
    run = command("run", _run, "estimate a problem's quantities to its tolerance")
    check = command("check", _check, "show how the levels converge, and whether they telescope")
    for each in (run, check):
        each.add_argument("file", help="a problem file")
        each.add_argument("--seed", type=int, metavar="N", help="overrides the file's")
        each.add_argument("--json", action="store_true", help="print one JSON object")
    run.add_argument("--method", metavar="M", help="mlmc or mc; overrides the file's")
    check.add_argument("--max-level", type=int, metavar="L", help="default: up to 4")
    check.add_argument("--samples", type=int, metavar="N", help="a level; default: up to 2,000")
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"matern-mlmc {version('matern-mlmc')}")
        parser.exit()


def _new(options: argparse.Namespace) -> int:
    import shlex

    starter = Path(__file__).with_name("starter.toml").read_bytes()
    try:
        with open(options.file, "xb") as file:
            file.write(starter)
    except FileExistsError:
        raise InputError(
            f"{options.file} exists, and is left as it is; give another name"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write {options.file}: {error.strerror}") from None
    print(f"Wrote {options.file}. Next: matern-mlmc run {shlex.quote(options.file)}")
    return REACHED


def _run(options: argparse.Namespace) -> int:
    from matern_mlmc.problem import Problem
    from matern_mlmc.report.progress import Display

    overrides = {} if options.seed is None else {"seed": options.seed}
    with _working(), Display() as display:
        problem = Problem.load(options.file)
        try:
            with about(options.file):
                result = problem.run(options.method, progress=display, **overrides)
        except (SampleError, MemoryError, KeyboardInterrupt) as error:
            if display.result is None:
                raise
            result = dataclasses.replace(display.result, reason=f"Stopped: {_cause(error)}.")
    _print(result, options.json)
    if options.json:  # people read this stream, and scripts the other
        notes = [*(f"Warning: {w}" for w in result.warnings), *filter(None, [result.reason])]
        sys.stderr.writelines(f"{printable(note)}\n" for note in notes)
    return REACHED if result.converged else NOT_REACHED


def _check(options: argparse.Namespace) -> int:
    from matern_mlmc.estimators.diagnostics import check
    from matern_mlmc.problem import Problem
    from matern_mlmc.report.progress import Display

    with _working(), Display() as display:
        problem = Problem.load(options.file)
        report = check(
            problem.model,
            max_level=options.max_level,
            samples=options.samples,
            seed=problem.options.get("seed", 0) if options.seed is None else options.seed,
            progress=display,
        )
    _print(report, options.json)
    return REACHED


@contextlib.contextmanager
def _working() -> Iterator[None]:
    """Keep what libraries print off standard output, and take SIGTERM as Ctrl-C."""
    sys.stdout.flush()
    output = os.dup(1)
    os.dup2(2, 1)
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)
        sys.stdout.flush()
        os.dup2(output, 1)
        os.close(output)


def _print(report: Any, as_json: bool) -> None:
    text = json.dumps(report.to_dict(), indent=2, allow_nan=False) if as_json else str(report)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader has seen enough; Python would complain again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _cause(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    return f"out of memory ({error})" if isinstance(error, MemoryError) else str(error)


def _fail(message: str, status: int) -> int:
    print(f"matern-mlmc: error: {printable(message)}", file=sys.stderr)
    return status
