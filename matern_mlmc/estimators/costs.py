"""What samples cost: in the model's unit of work, or in measured seconds."""

from matern_mlmc.runtime.blocks import Term
from matern_mlmc.runtime.runner import Runner
from matern_mlmc.sampling.schemes import SMALLEST_BLOCK


def sample_seconds(runner: Runner, term: Term) -> float:
    """The time of one sample, from the sampled term that is nearest to it in work."""
    work = runner.work(term)
    nearest = min(
        sorted(runner.tallies), key=lambda t: max(runner.work(t) / work, work / runner.work(t))
    )
    measured = term if term in runner.tallies else nearest
    rates = {t: max(tally.fastest, 1e-12) / runner.work(t) for t, tally in runner.tallies.items()}
    if runner.tallies[measured].blocks == 1:  # which may have had to compile
        return work * min(rates[measured], 4 * min(rates.values()))
    return work * rates[measured]


def seconds_to(runner: Runner, targets: dict[Term, float]) -> float:
    """A forecast of the time to reach these numbers of samples, with the set-up of new levels."""
    seconds = 0.0
    for term, target in targets.items():
        samples = max(target - runner.samples(term), 0)
        samples /= min(runner.workers, max(samples / SMALLEST_BLOCK, 1))
        if term not in runner.tallies and len(term.indices) > 1:
            samples += runner.hints.setup_samples
        seconds += samples * sample_seconds(runner, term)
    return seconds
