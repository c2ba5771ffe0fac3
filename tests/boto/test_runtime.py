import signal
import threading
import time

import pytest

from s3rdma.boto.runtime import Blocking, run_now


def test_ctrl_c_that_lands_on_another_thread_starts_the_grace():
    may_finish, finished = threading.Event(), threading.Event()

    async def work():
        time.sleep(0.05)  # For the main thread to begin its wait.
        signal.raise_signal(signal.SIGINT)
        may_finish.wait(20)
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        run_now(Blocking().finish(work(), grace=0))
    assert not finished.is_set()
    may_finish.set()
