"""Replicates that are drawn or read only when asked for, so that one at a time is in memory."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import overload

import numpy as np
from threadpoolctl import threadpool_limits

from geosynth import limits, randomness
from geosynth.errors import InputError
from geosynth.io.write import disk
from geosynth.io.write.disk import save_arrays
from geosynth.model.method import Process
from geosynth.model.partial import Kept, draw_partial
from geosynth.parallel.threads import in_threads
from geosynth.progress import bar
from geosynth.records import Records


class LazyReplicates(Sequence[Records]):
    """Replicates that are made when asked for."""

    @abstractmethod
    def one(self, index: int) -> Records: ...

    def some(self, indices: range) -> Sequence[Records]:
        return [self.one(index) for index in indices]

    @overload
    def __getitem__(self, index: int) -> Records: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Records]: ...
    def __getitem__(self, index: int | slice) -> Records | Sequence[Records]:
        chosen = range(len(self))[index]
        return self.some(chosen) if isinstance(chosen, range) else self.one(chosen)


class Replicates(LazyReplicates):
    """Each is drawn from a posterior draw and a stream of its own."""

    def __init__(self, process: Process, kept: Kept | None, count: int, seed: int) -> None:
        check_draws(count, process)
        self._process, self._kept, self._seed = process, kept, seed
        order = randomness.generator(seed, "draws").permutation(process.specification.length.draws)
        self._draws = order[:count]

    def __len__(self) -> int:
        return len(self._draws)

    def one(self, index: int) -> Records:
        draw, rng = int(self._draws[index]), randomness.generator(self._seed, "replicate", index)
        process, kept = self._process, self._kept
        if kept is not None:
            return Records.from_table(
                *draw_partial(process, kept, draw, rng), process.specification.categorical
            )
        records = process.replicate(draw, rng)
        return (
            records
            if records.person is None
            else replace(records, person=records.person + index * process.size)
        )


def check_draws(count: int, process: Process) -> None:
    """Refuse more replicates than the process can give."""
    draws = process.specification.length.draws
    check_replicates(count, process.size)
    if count > draws:
        raise InputError(
            f"Each of {count} replicates needs its own posterior draw, and the model holds {draws}. "
            f"Ask for fewer, or fit again with --draws {count}."
        )


def check_replicates(count: int, records: int) -> None:
    limits.check("synthetic records", count * records, limits.SYNTHETIC_ROWS, "Ask for fewer --replicates.")


class _OnDisk(LazyReplicates):
    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths

    def __len__(self) -> int:
        return len(self._paths)

    def some(self, indices: range) -> Sequence[Records]:
        """Still on disk, so that a worker can read them for itself."""
        return _OnDisk([self._paths[index] for index in indices])

    def one(self, index: int) -> Records:
        with self._paths[index].open("rb") as file:
            xy, codes, values, person = (np.load(file) for _ in range(4))
        return Records(xy, codes, values, person if len(person) else None)


def on_disk(replicates: Sequence[Records], folder: Path, workers: int) -> Sequence[Records]:
    folder.mkdir(exist_ok=True)

    def save(index: int) -> Path:
        records, path = replicates[index], folder / f"{index}.npy"
        # A scanner may still hold the file of the round before.
        person = np.empty(0, int) if records.person is None else records.person
        disk.retry(
            partial(save_arrays, path, [records.xy, records.codes, records.values, person]), disk.PATIENT
        )
        return path

    saves = [partial(save, index) for index in range(len(replicates))]
    with threadpool_limits(1), closing(in_threads(saves, workers)) as saved:
        return _OnDisk(list(bar(saved, len(saves), "Drawing")))
