"""Tasks in threads."""

import threading
from functools import partial

import pytest

from geosynth.parallel.threads import in_threads


def test_results_keep_their_order_though_a_later_task_ends_first():
    second_is_done = threading.Event()
    tasks = [lambda: second_is_done.wait(60) and "first", lambda: second_is_done.set() or "second"]
    assert list(in_threads(tasks, 2)) == ["first", "second"]


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_no_more_results_wait_than_there_are_threads(threads):
    taken = []
    tasks = (taken.append(number) or partial(int, number) for number in range(12))
    ahead = [len(taken) - number for number in in_threads(tasks, threads)]
    assert len(ahead) == 12 and max(ahead) == threads


def test_a_failure_reaches_the_caller_and_starts_no_further_task():
    done = []
    with pytest.raises(ZeroDivisionError):
        list(in_threads([lambda: 1 / 0, *[partial(done.append, 1)] * 9], 2))
    assert len(done) == 1
