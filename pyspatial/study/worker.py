"""A local worker. It reads a job and then keys from standard input, and writes back records."""

import os
import pickle
import queue
import signal
import threading
from typing import Any


def serve() -> None:
    # The pipes are made private, so that nothing a fit prints or reads can disturb them.
    incoming, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the driver, which ends us
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        """The pipe closes when the driver dies, however it dies, and the worker goes with it."""
        try:
            while True:
                requests.put(pickle.load(incoming))
        finally:
            os._exit(0)

    def reply(message: Any) -> None:
        pickle.dump(message, replies)
        replies.flush()

    from pyspatial.study.job import perform

    threading.Thread(target=listen, daemon=True).start()
    job = pickle.loads(requests.get())
    reply("ready")
    while True:
        reply(perform(job, requests.get()))
