"""The embedded Stan takes over from a CmdStan that nobody asked for and that does not work."""

from pathlib import Path

from pyspatial.errors import FitError, warn
from pyspatial.inference.stan.cmdstan import BuildError, CmdStan, cache_folder
from pyspatial.inference.stan.embedded import Embedded
from pyspatial.inference.stan.interface import Backend, Job, Samples
from pyspatial.progress import Advance

_LONGEST_REASON = 600  # characters: a compiler's complaint can run to pages

# A build can take minutes to fail, so a process tries each once.
_failed_builds: dict[tuple[Path, Path, str], str] = {}


def announce_fallback(reason: str) -> None:
    if len(reason) > _LONGEST_REASON:
        half = _LONGEST_REASON // 2
        reason = f"{reason[:half]} [...] {reason[-half:]}"
    warn(
        "The embedded Stan is used in place of CmdStan. It samples the same posterior, and "
        f"PYSPATIAL_BACKEND=embedded chooses it without this message. The cause: {reason}",
        RuntimeWarning,
    )


class WithFallback:
    """CmdStan until it fails. `description` names the back end that ran last."""

    def __init__(self, cmdstan: CmdStan) -> None:
        self._cmdstan = cmdstan
        self._current: Backend = cmdstan

    def description(self) -> str:
        return self._current.description()

    def sample(self, job: Job, advance: Advance) -> Samples:
        if self._current is not self._cmdstan:
            return self._current.sample(job, advance)
        build = self._cmdstan.path, cache_folder(), job.program.sha256
        reason = _failed_builds.get(build)
        if reason is None:
            try:
                return self._cmdstan.sample(job, advance)
            except FitError as error:
                reason = str(error)
                if isinstance(error, BuildError):
                    _failed_builds[build] = reason
        self._current = Embedded()
        samples = self._current.sample(job, advance)  # if this fails too, CmdStan was not at fault
        announce_fallback(reason)
        return samples
