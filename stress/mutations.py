"""Shows that checks can fail: on a copy with a behaviour removed, each one that guards it must."""

import argparse
import re
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

from . import builds
from .linearizability import SETTINGS
from .sanitizers import CHECK_LOCKS, thread_sanitizer_command

HAS_GIL = not sysconfig.get_config_var("Py_GIL_DISABLED")


class Mutation(NamedTuple):
    edits: list[builds.Edit]
    tests: list[tuple[str, str]]  # a file, and a selection in it
    shows_here: bool = True  # on this Python
    flags: tuple[str, ...] = ()


def _returning(file: str, line: str, result: str) -> builds.Edit:
    return file, line, f"return {result};\n{line}"


MUTATIONS = {
    "locks": Mutation(
        [
            _returning("native/core/locks/rwlock.h", "uint64_t seen = atomic_load", "true"),
            _returning("native/core/system/robust.c", "switch (timeout ?", "CMS_ROBUST_TAKEN"),
            _returning(
                "native/core/locks/slots.h", "uint64_t slot = atomic_load", "CMS_ROBUST_TAKEN"
            ),
            ("locked/guard.py", "handle = self._acquire(writing,", "return operation(*args)  # ("),
        ],
        [
            ("concurrency/test_threads.py", "native"),
            ("concurrency/test_threads.py", "locked"),
            ("concurrency/test_threads.py", "try_add and native"),
            ("concurrency/test_fork.py", "under_load and native"),
            ("concurrency/test_fork.py", "under_load and locked"),
            ("concurrency/test_fork.py", "from_c"),
            ("sharing/test_processes.py", "before_a_fork or try_add"),
            ("limiting/test_limiter.py", "processes"),
            ("limiting/test_limiter.py", "threads and locked"),
            ("limiting/test_forgiving.py", "racing or kill"),
            ("concurrency/test_request_stats.py", "lose_nothing and locked"),
            ("stats/test_folder.py", "start_together"),
        ],
    ),
    "the order of a tally's workers": Mutation(
        [("_cli/counting.py", "previous.wait()", "pass")],
        [("command/test_scanner.py", "in_their_order")],
    ),
    "the scanner's deferrals": Mutation(
        [
            _returning("scanner/rows.c", "if (may_be_decoration(line) ||", "false"),
            ("scanner/access.c", "if (has(fields[at], '\\\\'))", "if (false)"),
        ],
        [
            ("command/test_scanner.py", "tables_and_words"),
            ("command/test_scanner.py", "access_logs"),
        ],
    ),
    "the writer lock of a reset": Mutation(
        [
            (
                "native/binding/core_type.c",
                "section = {CMS_WRITE, NULL}",
                "section = {CMS_READ, NULL}",
            )
        ],
        [("counting/test_whole_sketches.py", "native")],
        flags=(CHECK_LOCKS,),
    ),
    "the buffers' locks": Mutation(
        [
            _returning(
                "native/core/buffers/buffers.h",
                "unsigned state = CMS_BUFFER_FREE;",
                "CMS_BUFFER_FREE",
            )
        ],
        [("concurrency/test_buffers.py", "one_threads")],
        shows_here=not HAS_GIL,
    ),
    "the emptying of buffers": Mutation(
        [_returning("native/core/buffers/buffers.c", "uint64_t held = 0, keys = 0;", "")],
        [("counting/test_increment.py", "reader and native"), ("concurrency/test_buffers.py", "")],
    ),
    "a seqlock read's second look": Mutation(
        [_returning("native/core/locks/rwlock.h", "return !(((word ^ sequence)", "true")],
        [("concurrency/test_buffers.py", "no_half")],
        shows_here=not HAS_GIL,
    ),
    "a new slot after a fork": Mutation(
        [("native/core/locks/slots.c", "file->slot = 0;", ";")],
        [("sharing/test_processes.py", "copied_while_locked and version2")],
    ),
    "the check that an owner is dead": Mutation(
        [("native/core/locks/slots.c", "owner != slot && is_dead(file, owner)", "true")],
        [("sharing/test_neighbours.py", "")],
    ),
    "fairness": Mutation(
        [
            ("native/core/locks/rwlock.c", "&lock->starving, true", "&lock->starving, false"),
            ("locked/lock.py", "if not self._starving:", "if True:"),
        ],
        [("concurrency/test_fairness.py", ""), ("concurrency/test_locked_sketch.py", "starves")],
    ),
    "atomic try_add": Mutation(
        [
            (
                "native/binding/key_operations.c",
                "cms_try_add(&self->sketch.block, &prepared.location,",
                "cms_estimate(&self->sketch.block, &prepared.location, true) + count <= limit &&"
                "(leave(self, &section), section.released = PyEval_SaveThread(),"
                "nanosleep(&(struct timespec){0, 1}, NULL), wait_to_enter(self, &section)) &&"
                "(limit = UINT64_MAX) && cms_try_add(&self->sketch.block, &prepared.location,",
            )
        ],
        [("concurrency/test_threads.py", "try_add and native")],
    ),
    "lock replacement": Mutation(
        [("locked/guard.py", "self._lock.abandoned = True", "pass")],
        [("concurrency/test_interruptions.py", "python_lock and Fair")],
    ),
    "the courier's right to sync": Mutation(
        [("redis/_shared_ledger.py", "return self._syncer.try_take(holder)", "return True")],
        [("integrations/test_redis_shared.py", "kills or at_the_same_time")],
    ),
    "the ticket in the folder": Mutation(
        [("redis/_shared_ledger.py", "if ticket is not None:", "if False:")],
        [
            ("integrations/test_redis_shared.py", "broken_send"),
            ("integrations/test_redis_shared.py", "kills"),
        ],
    ),
    "the reader's second look": Mutation(
        [("redis/_operations.py", "if self._ledger.earlier() is earlier:", "if True:")],
        [
            ("integrations/test_redis_shared.py", "never_disturbs"),
            ("integrations/test_redis.py", "never_disturbs"),
        ],
    ),
    "a question's copy": Mutation(
        [
            (
                "_api/questions.py",
                "    copy = source.blank(",
                "    return source\n    copy = source.blank(",
            )
        ],
        [
            ("telemetry/test_rising.py", "one_moment"),
            ("integrations/test_metrics.py", "one_moment"),
        ],
    ),
    "counters before candidates": Mutation(
        [("_api/merging.py", "    if engine.options.top:", "    if False:")],
        [("telemetry/test_last.py", "one_slice_names")],
    ),
    "the leaders of a parcel": Mutation(
        [("redis/_courier.py", "False), ledger.undrained)", "False), None)")],
        [("integrations/test_redis_questions.py", "as_it_is_locally")],
    ),
    "the leaders of a folded slice": Mutation(
        [("redis/_version2.py", "self._fleets_leaders() if additions else []", "[]")],
        [("integrations/test_redis_questions.py", "outlasts")],
    ),
    "a fleet limiter's room": Mutation(
        [("redis/_operations.py", "room = limit - decision.spent(", "room = limit  # (")],
        [("integrations/test_redis_clients.py", "exactly_the_limit")],
    ),
    "the sliding window's tick guard": Mutation(
        [("limits/_windows.py", "amount, room, tick)", "amount, room, None)")],
        [("limiting/test_limits_storage.py", "overtakes")],
    ),
    "three of a limiter's rows": Mutation(
        [("_api/rate_limiter.py", "_DEPTH = 4, 5", "_DEPTH = 4, 2")],
        [("limiting/test_limiter.py", "flood_that_fits")],
    ),
    "the voiding of refunds": Mutation(
        [
            ("slices/block.h", "- mark.generation == moved", "|| true"),
            ("locked/counts.py", "            slice_.discard_refunds()", "            pass"),
        ],
        [("limiting/test_forgiving.py", f"lowers and {engine}") for engine in ("native", "locked")],
    ),
    "the check of a restored table": Mutation(
        [("native/binding/window_operations.c", "cms_forgiven_verify(block,", "(void)(block,")],
        [("limiting/test_backups.py", "ahead"), ("limiting/test_backups.py", "busy")],
    ),
    "a table's checkpoint": Mutation(
        [("native/core/limits/forgiven.c", "has_reached_checkpoint(block) &&", "")],
        [("limiting/test_backups.py", "reader")],
    ),
    "a table's sequence numbers": Mutation(
        [("native/core/limits/forgiven.c", "entry.sequence > table->checkpoint.sequence", "false")],
        [("limiting/test_backups.py", "middle")],
    ),
    "the order of waiters": Mutation(
        [("_api/waiting.py", "place is Place.FIRST", "True")],
        [("limiting/test_waiting.py", "in_order or one_queue")],
    ),
    "the wait queue's lock": Mutation(
        [
            (
                "_api/wait_queue.py",
                "holding(queue.lock, queue.check_in, self)",
                "queue.check_in(self)",
            ),
            ("_api/wait_queue.py", "holding(queue.lock, queue.remove, self)", "queue.remove(self)"),
        ],
        [("limiting/test_wait_queue.py", "racing")],
    ),
    "the cost of a waiter that is in its hit": Mutation(
        [("_api/waiting.py", "may_have_spent = True", "may_have_spent = False")],
        [("limiting/test_wait_queue.py", "twice")],
    ),
    "the reporter's role": Mutation(
        [("_api/reporter.py", "role.try_take(self)", "True")],
        [("deployment/test_flush.py", "fork_is_not_it")],
    ),
    "views of a thread's own": Mutation(
        [("_model/memory.py", "pickle.PickleBuffer(memory)", "memory")],
        [("concurrency/test_without_the_gil.py", "one_sketch or stays_usable")],
        shows_here=not HAS_GIL,
    ),
    "the module's traversal": Mutation(
        [("native/binding/module.c", ".m_traverse = module_traverse", ".m_traverse = NULL")],
        [("concurrency/test_subinterpreters.py", "closing")],
        shows_here=HAS_GIL and sys.version_info >= (3, 14),
    ),
    "new thresholds after a prune": Mutation(
        [("runs/run.c", "i < end && !has_pruned", "i < end")],
        [("telemetry/test_top_keys_in_bulk.py", "each_path")],
    ),
    "the synopsis's new start": Mutation(
        [("slices/block.h", "- mark.generation == moved", "|| true")],
        [("telemetry/test_top_keys_in_bulk.py", "upheavals")],
    ),
    "the clearing of a stale synopsis": Mutation(
        [("slices/closed.c", "cms_zero((uint8_t *)synopsis->sums, synopsis->size);", "{}")],
        [("telemetry/test_top_keys_in_bulk.py", "upheavals or built_anew")],
    ),
    "whole reads of slices that the synopsis lacks": Mutation(
        [("slices/closed.c", "location, !lag)", "location, true)")],
        [("telemetry/test_top_keys_in_bulk.py", "upheavals or built_anew")],
    ),
    "the synopsis": Mutation(
        [("core/sketch.c", "block->synopsis = &sketch->synopsis;", ";")],
        [("telemetry/test_work.py", "")],
    ),
    "halved floor": Mutation(
        [
            ("native/core/slices/top.c", "floor / 2", "floor / 1"),
            ("locked/top.py", "//= 2", "//= 1"),
        ],
        [("telemetry/test_top_keys.py", "native"), ("telemetry/test_top_keys.py", "locked")],
    ),
    "expiry in a scrape": Mutation(
        [
            ("native/binding/snapshots.c", " || !bring_up_to_date(self))", ")"),
            ("locked/engine.py", "self.up_to_date().summary", "self.counts.summary"),
        ],
        [("integrations/test_metrics.py", "native"), ("integrations/test_metrics.py", "locked")],
    ),
}


def _checks(name: str, folder: Path) -> dict[str, tuple[list[str], str]]:
    """Each has the words that it must fail with, so that a broken command is not taken for one."""
    python, checks = [sys.executable, "-m"], {}
    if name == "locks":
        checks["ThreadSanitizer"] = thread_sanitizer_command(folder, folder, 3000), "data race"
        for setting in SETTINGS:
            command = [*python, "stress.linearizability", "--histories=50", f"--only={setting}"]
            checks[f"linearizability, {setting}"] = command, r"[1-9]\d* of 50 histories"
    for file, selection in MUTATIONS[name].tests:
        command = [*python, "pytest", "-q", f"tests/{file}", "-k", selection]
        checks[f"{file} {selection}"] = command, r"\d+ failed.* in "
    return checks


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=MUTATIONS, action="append")
    unnoticed = 0
    for name in parser.parse_args().only or MUTATIONS:
        if not MUTATIONS[name].shows_here:
            print(f"without {name}: this Python cannot show it")
            continue
        with builds.variant([*MUTATIONS[name].flags], edits=MUTATIONS[name].edits) as folder:
            for check, (command, complaint) in _checks(name, folder).items():
                done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
                found = re.search(complaint, done.stdout + done.stderr) if done.returncode else None
                unnoticed += not found
                verdict = found[0].removesuffix(" in ") if found else "NOTICED NOTHING"
                print(f"without {name}, {check}: {verdict}", flush=True)
    return 1 if unnoticed else 0


if __name__ == "__main__":
    sys.exit(main())
