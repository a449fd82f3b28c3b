"""The command `matern-mlmc`. Heavy imports wait until a command runs, so that help is quick."""

import argparse
import contextlib
import dataclasses
import json
import math
import os
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from matern_mlmc.app.arguments import command_parser
from matern_mlmc.errors import InputError, SampleError, SetupError, about
from matern_mlmc.support.launcher import launched_ranks
from matern_mlmc.support.text import index_text, printable, table

REACHED, BROKEN_SETUP, BAD_INPUT, NOT_REACHED = 0, 1, 2, 3


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        if launched_ranks() > 1 and _served():
            return REACHED  # rank 0's status is the run's
        options = command_parser().parse_args(arguments)
        return _COMMANDS[options.command](options)
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except (SetupError, OSError) as error:
        return _fail(str(error), BROKEN_SETUP)
    except (SampleError, MemoryError, KeyboardInterrupt) as error:
        return _fail(_cause(error), NOT_REACHED)


def _served() -> bool:
    """Work for rank 0 until it leaves, and return True. Return False if not another rank."""
    from matern_mlmc.runtime.ranks import world

    if not ((ranks := world()) and ranks.rank):
        return False
    os.dup2(2, 1)
    for each in (signal.SIGINT, signal.SIGTERM):  # rank 0 hears them too, and ends the run
        signal.signal(each, signal.SIG_IGN)
    while ranks.serve() is not None:
        pass
    return True


def _new(options: argparse.Namespace) -> int:
    import shlex

    starter = Path(__file__).with_name("starter.toml").read_text(encoding="utf-8")
    with _created(options.file) as file:
        file.write(starter)
    print(f"Wrote {options.file}. Next: matern-mlmc run {shlex.quote(options.file)}")
    return REACHED


def _run(options: argparse.Namespace) -> int:
    from matern_mlmc.app.problem import Problem
    from matern_mlmc.report.progress import Display

    overrides = _overrides(options) | ({"maps": True} if options.maps else {})
    if options.output is not None:
        _require_output(options.output, [options.file, options.store])
    with _working(), Display() as display:
        problem = Problem.load(options.file)
        try:
            with about(options.file):
                result = problem.run(options.method, progress=display, **overrides)
        except (SampleError, SetupError, MemoryError, KeyboardInterrupt) as error:
            if display.result is None:
                raise
            resume = " Run the same command again to resume." * bool(options.store)
            resume *= isinstance(error, KeyboardInterrupt)
            result = dataclasses.replace(
                display.result, converged=False, reason=f"Stopped: {_cause(error)}.{resume}"
            )
    _print(result, options.json)
    if options.output is not None:
        result.save(options.output)
    elif (result.maps or result.other_maps) and not (options.json or options.store):
        print("The maps are not kept: that takes --output FILE.", file=sys.stderr)
    if options.json:  # people read standard error, and scripts standard output
        notes = [*(f"Warning: {w}" for w in result.warnings), *filter(None, [result.reason])]
        sys.stderr.writelines(f"{printable(note)}\n" for note in notes)
    return REACHED if result.converged else NOT_REACHED


def _require_output(name: str, inputs: Sequence[str | None]) -> None:
    from matern_mlmc.support.files import require_writable

    require_writable(name)
    if any(each and Path(each).resolve() == Path(name).resolve() for each in inputs):
        raise InputError(f"{name} is the run's problem file or store; give the output another name")


def _report(options: argparse.Namespace) -> int:
    from matern_mlmc.report.pages import write_report

    source = Path(options.source)
    folder = options.output or source.parent / f"{source.stem}-report"
    files = write_report(source, folder, pixel_size=options.pixel_size)
    _print("\n".join(f"Wrote {printable(str(file))}" for file in files), False)
    return REACHED


def _field(options: argparse.Namespace) -> int:
    from matern_mlmc.app.problem import Problem
    from matern_mlmc.report.realisations import write_fields
    from matern_mlmc.support.paraview import require_vtu

    require_vtu(options.output)
    with _working():
        problem = Problem.load(options.file)
        seed = problem.options.get("seed", 0) if options.seed is None else options.seed
        files = write_fields(
            problem.model, options.output, options.levels, samples=options.samples, seed=seed
        )
    _print("\n".join(f"Wrote {printable(str(file))}" for file in files), False)
    return REACHED


def _check(options: argparse.Namespace) -> int:
    from matern_mlmc.app.problem import Problem
    from matern_mlmc.app.problem_file import take
    from matern_mlmc.diagnostics.convergence import check
    from matern_mlmc.report.progress import Display

    with _working(), Display() as display:
        problem = Problem.load(options.file)
        report = check(
            problem.model,
            max_level=options.max_level,
            samples=options.samples,
            progress=display,
            **take(dict(problem.options), ["seed", "max_memory"]) | _overrides(options),
        )
    _print(report, options.json)
    return REACHED


def _plan(options: argparse.Namespace) -> int:
    from matern_mlmc.app.problem import Problem
    from matern_mlmc.report.progress import Display

    overrides = _overrides(options)
    with _working(), Display() as display:
        problem = Problem.load(options.file)
        with about(options.file):
            forecast = problem.plan(options.method, progress=display, **overrides)
    _print(forecast, options.json)
    return REACHED if forecast.reachable else NOT_REACHED


def _fit(options: argparse.Namespace) -> int:
    from matern_mlmc.app.fitting import fitted
    from matern_mlmc.fields.fit.field_fit import require_picture

    figure = options.output or f"{Path(options.file).stem}-fit.png"
    require_picture(figure)
    _require_output(figure, [options.file])
    with _working():
        found = fitted(options)
    _print(found, False)
    found.draw(figure)
    print(f"Wrote {printable(figure)}", file=sys.stderr)
    return REACHED


def _serve(options: argparse.Namespace) -> int:
    from matern_mlmc.app.problem import Problem
    from matern_mlmc.bridge.server import serve

    problem, place = Problem.load(options.file), {"port": options.port, "host": options.host}
    serve(problem.model, options.name, max_level=problem.options.get("max_level"), **place)
    return REACHED


def _cache(options: argparse.Namespace) -> int:
    from matern_mlmc.support import cache, eviction

    folder, most = cache.folder(), eviction.bound()
    if options.clear and folder.is_dir():
        eviction.evict(folder, -1)
    held = eviction.contents(folder)
    kinds = {
        kind: [x.size for x in held if x.kind == kind] for kind in sorted({x.kind for x in held})
    }
    rows = [[kind, f"{len(sizes):,}", f"{sum(sizes) / 1e6:,.1f}"] for kind, sizes in kinds.items()]
    total = (
        f"{printable(str(folder))} holds {sum(x.size for x in held) / 1e9:.2f} GB. Its bound is "
        f"{most / 1e9:g} GB, which MATERN_MLMC_CACHE_GB sets."
    )
    _print(f"{table(['kind', 'entries', 'MB'], rows)}\n\n{total}" if rows else total, False)
    return REACHED


def _export(options: argparse.Namespace) -> int:
    from matern_mlmc.runtime.samples import Samples

    samples = Samples(options.store)
    with _created(options.file) if options.file else _output() as file:
        samples.write_csv(file)
    return REACHED


def _replay(options: argparse.Namespace) -> int:
    from matern_mlmc.app.problem import Problem, settings_of
    from matern_mlmc.diagnostics.replay import replay
    from matern_mlmc.sampling.model import hints_of

    with _working():
        problem = Problem.load(options.file)
        method, place = settings_of(problem, options.method)
        place |= {"block": options.block, "sample": options.sample, "method": method}
        place |= {} if options.seed is None else {"seed": options.seed}
        values = replay(problem.model, options.levels, **place)
    rows = (
        [str(sample), index_text(level), *map(repr, row)]
        for sample, pair in enumerate(values.tolist(), start=options.sample or 0)
        for level, row in zip(options.levels, pair, strict=True)
    )
    _print(table(["sample", "level", *(hints_of(problem.model).quantity_names or ())], rows), False)
    return REACHED


_COMMANDS = {
    each.__name__.lstrip("_"): each
    for each in (_new, _run, _check, _plan, _report, _field, _fit, _serve, _cache, _export, _replay)
}


def _overrides(options: argparse.Namespace) -> dict[str, Any]:
    given = {
        key: getattr(options, key, None) for key in ("seed", "store", "max_seconds", "workers")
    }
    if launched_ranks() == 1:
        given["workers"] = "auto" if options.workers is None else options.workers
    elif options.workers is not None:
        raise InputError("under mpiexec the ranks are the workers; omit --workers")
    return {key: value for key, value in given.items() if value is not None}


@contextlib.contextmanager
def _created(name: str) -> Iterator[TextIO]:
    """Yield a new file, which is removed again unless it is written to the end."""
    try:
        file = open(name, "x", encoding="utf-8", newline="")  # noqa: SIM115
    except FileExistsError:
        raise InputError(f"{name} exists, and is left as it is; give another name") from None
    except OSError as error:
        raise InputError(f"cannot write {name}: {error.strerror}") from None
    try:
        with file:
            yield file
    except BaseException:
        os.unlink(name)
        raise


@contextlib.contextmanager
def _output() -> Iterator[TextIO]:
    try:
        yield sys.stdout
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough; Python would complain again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


@contextlib.contextmanager
def _working() -> Iterator[None]:
    """Keep what libraries print off standard output, and take SIGTERM as Ctrl-C."""
    sys.stdout.flush()
    output = os.dup(1)
    os.dup2(2, 1)
    last = -math.inf

    def interrupt(*_: object) -> None:
        nonlocal last
        if time.monotonic() - last > 2:  # launchers often send a signal twice
            last = time.monotonic()
            raise KeyboardInterrupt

    handlers = {each: signal.signal(each, interrupt) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for each, handler in handlers.items():
            signal.signal(each, signal.SIG_IGN if last > -math.inf else handler)
        sys.stdout.flush()
        os.dup2(output, 1)
        os.close(output)


def _print(report: Any, as_json: bool) -> None:
    text = json.dumps(report.to_dict(), indent=2, allow_nan=False) if as_json else str(report)
    encoding = sys.stdout.encoding or "utf-8"
    with _output() as file:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=file)


def _cause(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    return f"out of memory ({error})" if isinstance(error, MemoryError) else str(error)


def _fail(message: str, status: int) -> int:
    print(f"matern-mlmc: error: {printable(message)}", file=sys.stderr)
    return status
