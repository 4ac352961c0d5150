from concurrent_cms._api import wait_queue


def queued():
    queues = wait_queue._queues.get().copy().values()
    return sum(len(group.waiters) for queue in queues for group in queue.groups.copy().values())
