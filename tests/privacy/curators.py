"""Stand-ins for the curator: one that replays answers, one with seeded noise, and one that counts exactly."""

from collections import deque
from contextlib import contextmanager
from unittest import mock

import numpy as np

from geosynth.privacy import method
from geosynth.privacy.curator import Curator
from geosynth.privacy.queries import Answer

QUESTIONS = "counts", "unlisted", "labels"


def curated_by(curator):
    return mock.patch.object(method, "Curator", curator)


def wrapping(wrapper):
    """A curator whose every answer is `wrapper(curator, ask)`, where `ask()` gives the usual one."""

    def answering(name):
        def answer(self, *arguments, **keywords):
            return wrapper(self, lambda: getattr(Curator, name)(self, *arguments, **keywords))

        return answer

    return type("Wrapped", (Curator,), {name: answering(name) for name in QUESTIONS})


class Tape:
    """The noisy answers of one job, to be given again whatever the records are."""

    def __init__(self):
        self._answers = []

    def recording(self):
        def record(curator, ask):
            self._answers.append((ask(), curator.ledger[-1]))
            return self._answers[-1][0]

        return curated_by(wrapping(record))

    def playing(self, listener=lambda curator, ask: None):
        waiting = deque(self._answers)

        def play(curator, ask):
            asked = len(curator.ledger)
            listener(curator, ask)
            answer, entry = waiting.popleft()
            curator.ledger[asked:] = [entry]
            return answer

        return curated_by(wrapping(play))


@contextmanager
def seeded_noise(seed):
    """Counts get Laplace noise from that seed, so that a test of the model can be repeated."""
    rng = np.random.default_rng(seed)

    class Seeded(Curator):
        def _noisy(self, query, epsilon, shape, tally):
            scale = super()._noisy(query, epsilon, shape, tally).scale
            exact = tally(np.arange(len(self._table))).reshape(shape)
            return Answer(np.rint(exact + rng.laplace(0, scale, shape)), scale)

    with curated_by(Seeded):
        yield


def exact_tally(curator, ask):
    """What OpenDP is handed for a query, as counts by cell. Labels go by their text."""
    handed, usual = [], curator._transformation

    def spy(output, function):
        handed.append(function(np.arange(len(curator._table))))
        return usual(output, function)

    with mock.patch.object(curator, "_transformation", spy):
        answer = ask()
    if isinstance(answer, Answer):
        return dict(enumerate(handed[0].tolist()))
    names = [(column, text) for column in answer for text in curator._texts[column]]
    return {names[code]: int(count) for code, count in enumerate(np.bincount(handed[0])) if count}
