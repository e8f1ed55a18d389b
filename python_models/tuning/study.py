"""The trials of a search, in an Optuna study that processes share through a journal file.

This is the one module that imports Optuna. Each of its trials carries a `Trial` of ours. One that
was cut short, or that repeats another, is set aside as FAIL, which samplers ignore. One whose
settings failed is PRUNED without a score, which TPE takes for the worst of all.
"""

import contextlib
import json
import math
import random
from collections.abc import Iterator

import optuna
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend
from optuna.trial import FrozenTrial, TrialState
from pydantic import JsonValue

from python_models.errors import InputError
from python_models.tuning import space as spaces
from python_models.tuning.folder import JOURNAL, Folder, SearchTerms
from python_models.tuning.space import Range, Values
from python_models.tuning.trial import Trial

NAME = "tppkernels"
RECORD = "trial"  # the user attribute in which a trial of Optuna's carries ours
TOTAL = "trials"  # the study's user attribute for how many trials there are to be
DEFAULT_TOTAL = 30
RANDOM_TRIALS = 8  # before TPE takes over
TRIALS_BEFORE_PRUNING = 5  # complete ones
MOST_DEATHS = 2  # settings that exhaust the memory would otherwise kill every process in turn
_COUNTED = (TrialState.RUNNING, TrialState.COMPLETE, TrialState.PRUNED)


def _suggest(trial: optuna.Trial, name: str, allowed: Range) -> JsonValue:
    if isinstance(allowed, list):  # as text, since Optuna takes no lists as choices
        return json.loads(trial.suggest_categorical(name, [json.dumps(x) for x in allowed]))
    if isinstance(allowed.low, int) and isinstance(allowed.high, int):
        return trial.suggest_int(name, allowed.low, allowed.high, log=allowed.log)
    return trial.suggest_float(name, allowed.low, allowed.high, log=allowed.log)


def _record(trial: FrozenTrial | optuna.Trial) -> Trial:
    return Trial.model_validate(trial.user_attrs[RECORD])


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(before)


class Study:
    """One worker's view of the search. It runs one trial at a time."""

    _running: optuna.Trial

    def __init__(self, folder: Folder, terms: SearchTerms, worker: str, total: int | None) -> None:
        self.folder = folder
        self.terms = terms
        self.worker = worker
        path = folder.path / JOURNAL
        with self._locked():
            try:
                self._study = optuna.create_study(
                    storage=JournalStorage(JournalFileBackend(str(path), folder.lock)),  # type: ignore[arg-type]
                    study_name=NAME,
                    direction=terms.goal.direction,
                    pruner=optuna.pruners.MedianPruner(TRIALS_BEFORE_PRUNING),
                    load_if_exists=True,
                )
                self.trials()  # raises if a record is damaged
            except (ValueError, LookupError, TypeError, AssertionError, RecursionError) as error:
                raise InputError(f"{path} is damaged: {error!r}") from None
            if total is not None:
                self._study.set_user_attr(TOTAL, total)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        with self.folder.lock, _quietly():
            self.folder.drop_torn_line()
            yield

    def _in_states(self, *states: TrialState) -> list[FrozenTrial]:
        return self._study.get_trials(deepcopy=False, states=states)

    @property
    def total(self) -> int:
        """How many trials the search is to have: the last number that any worker was given."""
        with self._locked():
            return self._study.user_attrs.get(TOTAL, DEFAULT_TOTAL)

    def trials(self) -> list[Trial]:
        with self._locked():
            recorded = [_record(x) for x in self._in_states(*_COUNTED) if RECORD in x.user_attrs]
        return sorted(recorded, key=lambda trial: trial.number)

    def best(self) -> Trial | None:
        """The best complete trial. A tie goes to the earliest, and so to the defaults."""
        best = None
        for trial in self.trials():
            if trial.state == "complete" and self.beats(trial, best):
                best = trial
        return best

    def beats(self, trial: Trial, other: Trial | None) -> bool:
        if other is None or other.score is None or trial.score is None:
            return trial.score is not None
        if trial.score == other.score:
            return trial.number < other.number
        return self.terms.goal.is_better(trial.score, other.score)

    def _in_space(self, values: Values) -> Values:
        """The values that the space holds. Defaults may lie outside it, and are kept from the sampler."""
        space = self.terms.space
        return {name: value for name, value in values.items() if spaces.holds(space[name], value)}

    def _enqueue(self, trial: Trial) -> None:
        params = {
            name: json.dumps(value) if isinstance(self.terms.space[name], list) else value
            for name, value in self._in_space(trial.values).items()
        }
        self._study.enqueue_trial(params, {RECORD: trial.model_dump()})

    def _tell(self, number: int, trial: Trial) -> None:
        """Ends Optuna's trial of this `number` as ours has ended."""
        if trial.state == "complete":
            self._study.tell(number, trial.score)
        else:
            self._study.tell(number, state=TrialState.PRUNED)

    def _recover(self) -> None:
        """Queues again what dead workers left, whichever step they died at."""
        alive = self.folder.workers() - {self.worker}
        for running in self._in_states(TrialState.RUNNING):
            trial = _record(running) if RECORD in running.user_attrs else None
            if trial is not None and trial.worker in alive:
                continue
            if trial is not None and trial.state != "running":
                self._tell(running.number, trial)
                continue
            queued = [_record(x).number for x in self._in_states(TrialState.WAITING)]
            if trial is not None and trial.number not in queued:
                self._enqueue(trial.model_copy(update={"deaths": trial.deaths + 1}))
            self._study.tell(running.number, state=TrialState.FAIL)

    def _untried(self, tried: list[Values], number: int) -> Values:
        """A random combination of a finite space that has some left."""
        rng = random.Random(f"{self.terms.seed} {number}")
        options = {name: spaces.points(x) or () for name, x in self.terms.space.items()}
        while True:
            values = {name: rng.choice(points) for name, points in options.items()}
            if values not in tried:
                return values

    def _ask(self, number: int) -> Trial:
        """What is queued, or else a proposal. A resumed search proposes what an unbroken one would."""
        seed = random.Random(f"{self.terms.seed} {number}").getrandbits(32)
        self._study.sampler = optuna.samplers.TPESampler(n_startup_trials=RANDOM_TRIALS, seed=seed)
        self._running = self._study.ask()
        space = self.terms.space
        if RECORD not in self._running.user_attrs:
            values = {name: _suggest(self._running, name, space[name]) for name in space}
            return Trial(number=number, values=values)
        trial = _record(self._running)
        for name in self._in_space(trial.values):
            _suggest(self._running, name, space[name])
        return trial

    def _next(self) -> Trial | None:
        tried = [trial.values for trial in self.trials()]
        number = len(tried)
        if number >= self.total:
            return None
        if self._in_states(TrialState.WAITING):
            return self._ask(number)
        if not tried:
            defaults = {name: self.terms.settings[name] for name in self.terms.space}
            self._enqueue(Trial(number=0, values=defaults))
            return self._ask(number)
        tried_in_space = sum(self._in_space(values) == values for values in tried)
        combinations = spaces.size(self.terms.space)
        if tried_in_space >= combinations:
            return None
        trial = self._ask(number)
        if trial.values in tried and combinations < math.inf:
            self._study.tell(self._running, state=TrialState.FAIL)
            self._enqueue(Trial(number=number, values=self._untried(tried, number)))
            return self._ask(number)
        return trial

    def claim(self) -> Trial | None:
        """The next trial for this worker, or None once the total is reached or the space used up."""
        with self._locked():
            self._recover()
            while (trial := self._next()) is not None:
                trial = trial.model_copy(update={"worker": self.worker})
                if trial.deaths < MOST_DEATHS:
                    self._running.set_user_attr(RECORD, trial.model_dump())
                    return trial
                error = f"its process was killed {MOST_DEATHS} times"
                self.finish(trial.model_copy(update={"state": "failed", "error": error}))
            return None

    def should_prune(self, point: int, score: float) -> bool:
        """Whether `score` is worse than the median that complete trials had at this pruning point."""
        with self._locked():
            self._running.report(score, point)
            return self._running.should_prune()

    def finish(self, trial: Trial) -> None:
        with self._locked():
            self._running.set_user_attr(RECORD, trial.model_dump())
            self._tell(self._running.number, trial)

    def give_back(self, trial: Trial) -> None:
        """Leaves the running trial to whoever asks next."""
        with self._locked():
            self._enqueue(trial)
            self._study.tell(self._running, state=TrialState.FAIL)
