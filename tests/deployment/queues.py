"""Runs ten jobs under a task queue: `python -m tests.deployment.queues KIND ENDING`."""

import multiprocessing
import sys
import time

import concurrent_cms

from . import counted

JOBS = 10
kind, ending = sys.argv[1:]
ends_by_itself = ending == "exit"


def run_celery():
    from celery import Celery

    port = counted.client.get_connection_kwargs()["port"]
    app = Celery(broker=f"redis://127.0.0.1:{port}")
    count = app.task(name="count")(counted.count)
    for _ in range(JOBS):
        count.delay()
    options = ["--max-tasks-per-child=1"] * ends_by_itself
    app.worker_main(["worker", "--concurrency=2", "--without-mingle", "--without-gossip", *options])


def run_rq(flushing=False):
    import rq

    class FlushingWorker(rq.Worker):
        def perform_job(self, *arguments):
            try:
                return super().perform_job(*arguments)
            finally:
                concurrent_cms.flush()

    # RQ sometimes waits a minute for its own listening thread as it ends.
    rq.Worker.unsubscribe = lambda worker: None
    queue = rq.Queue(connection=counted.client)
    for _ in range(JOBS):
        queue.enqueue(counted.count)
    (FlushingWorker if flushing else rq.Worker)([queue]).work(burst=ends_by_itself)


def run_pool(method):
    with multiprocessing.get_context(method).Pool(2) as pool:
        pool.map(counted.count, range(JOBS))
        if ends_by_itself:
            pool.close()
            pool.join()
        else:
            time.sleep(60)


if __name__ == "__main__":
    {
        "celery": run_celery,
        "rq": run_rq,
        "rq-flushing": lambda: run_rq(flushing=True),
        "fork": lambda: run_pool("fork"),
        "forkserver": lambda: run_pool("forkserver"),
        "spawn": lambda: run_pool("spawn"),
    }[kind]()
