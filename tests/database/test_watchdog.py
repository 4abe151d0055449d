import socket
import threading
import time

from acl_middleware.database import watchdog
from acl_middleware.database.runners import ran_by
from tests.support.waiting import PATIENCE


def test_each_watch_is_cut_at_its_own_deadline():
    pairs = [socket.socketpair() for _ in range(4)]
    watches = late, stopped, first, second = [watchdog.Watch() for _ in pairs]
    for watch, (ours, _) in zip(watches, pairs, strict=True):
        watch.driver = ours
        ours.settimeout(PATIENCE)
    late.start(time.monotonic() + 10 * PATIENCE)
    stopped.start(time.monotonic() + 5 * PATIENCE)
    stopped.stop()
    first.start(time.monotonic())
    second.start(time.monotonic() + 0.2)
    assert (first.driver.recv(1), second.driver.recv(1)) == (b"", b"")
    assert [watch.is_cut for watch in watches] == [False, False, True, True]
    for watch, pair in zip(watches, pairs, strict=True):
        watch.stop()
        for end in pair:
            end.close()


def test_the_thread_sleeps_through_to_the_deadline():
    """One that polls would now and then hang a worker that is forked in C."""
    naps, no_process = [], -1
    watchdog._patrol(no_process, time.monotonic() + 1000, lambda: None, naps.append)
    assert [nap > 500 for nap in naps] == [True]
    assert no_process not in watchdog._NEXT_LOOK


def test_the_thread_that_connects_has_ended_when_the_call_returns():
    threads = []
    assert ran_by(lambda: threads.append(threading.current_thread()), time.monotonic() + PATIENCE, on_loop=False)
    assert [thread.is_alive() for thread in threads] == [False]
