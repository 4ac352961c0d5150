/* Implements system.h on Windows. */
#include "system.h"

#ifdef _WIN32

#define WIN32_LEAN_AND_MEAN
#include <windows.h>

#include <errno.h>
#include <malloc.h>
#include <stdlib.h>

CMS_ASSERT_SIZE(SRWLOCK, sizeof(cms_mutex));
CMS_ASSERT_SIZE(CONDITION_VARIABLE, sizeof(cms_condition));
CMS_ASSERT_SIZE(INIT_ONCE, sizeof(cms_once));

enum {
    UNIT_NS = 100, /* of file times and timers */
    UNITS_IN_A_SECOND = 10000000,
    /* Even the best timer takes half a millisecond, so a sleep shorter than this only yields. */
    SHORTEST_SLEEP_NS = 50000,
};

#define UNIX_EPOCH UINT64_C(116444736000000000) /* as a file time, which counts from 1601 */

void cms_mutex_lock(cms_mutex *mutex) { AcquireSRWLockExclusive((SRWLOCK *)mutex); }

void cms_mutex_unlock(cms_mutex *mutex) { ReleaseSRWLockExclusive((SRWLOCK *)mutex); }

void cms_mutex_destroy(cms_mutex *mutex) { (void)mutex; }

void cms_condition_wait(cms_condition *condition, cms_mutex *mutex) {
    SleepConditionVariableSRW((CONDITION_VARIABLE *)condition, (SRWLOCK *)mutex, INFINITE, 0);
}

void cms_condition_signal(cms_condition *condition) {
    WakeConditionVariable((CONDITION_VARIABLE *)condition);
}

void cms_condition_destroy(cms_condition *condition) { (void)condition; }

void cms_yield(void) { SwitchToThread(); }

/* `Sleep` lasts until the next timer tick, 15.6 ms by default, so it is only the last resort. */
void cms_sleep(int64_t nanoseconds) {
    if (nanoseconds < SHORTEST_SLEEP_NS) {
        cms_yield();
        return;
    }
    HANDLE timer =
        CreateWaitableTimerExW(NULL, NULL, CREATE_WAITABLE_TIMER_HIGH_RESOLUTION, TIMER_ALL_ACCESS);
    LARGE_INTEGER due = {.QuadPart = -nanoseconds / UNIT_NS}; /* a negative time is relative */
    if (timer && SetWaitableTimer(timer, &due, 0, NULL, NULL, FALSE))
        WaitForSingleObject(timer, INFINITE);
    else
        Sleep(1);
    if (timer)
        CloseHandle(timer);
}

size_t cms_core_count(void) {
    DWORD cores = GetActiveProcessorCount(ALL_PROCESSOR_GROUPS);
    return cores ? cores : 1;
}

uint64_t cms_process_id(void) { return GetCurrentProcessId(); }

static struct timespec from_units(uint64_t units, uint64_t in_a_second) {
    return (struct timespec){(time_t)(units / in_a_second),
                             (long)(units % in_a_second * 1000000000 / in_a_second)};
}

struct timespec cms_read_clock(cms_clock clock) {
    if (clock == CMS_MONOTONIC_CLOCK) {
        LARGE_INTEGER count, frequency;
        QueryPerformanceCounter(&count);
        QueryPerformanceFrequency(&frequency);
        return from_units((uint64_t)count.QuadPart, (uint64_t)frequency.QuadPart);
    }
    FILETIME now;
    (clock == CMS_COARSE_CLOCK ? GetSystemTimeAsFileTime : GetSystemTimePreciseAsFileTime)(&now);
    uint64_t units = (uint64_t)now.dwHighDateTime << 32 | now.dwLowDateTime;
    return from_units(units - UNIX_EPOCH, UNITS_IN_A_SECOND);
}

void cms_call_once(cms_once *once, void (*run)(void)) {
    BOOL is_first;
    if (InitOnceBeginInitialize((INIT_ONCE *)once, 0, &is_first, NULL) && is_first) {
        run();
        InitOnceComplete((INIT_ONCE *)once, 0, NULL);
    }
}

bool cms_at_fork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void)) {
    (void)before, (void)in_parent, (void)in_child;
    return true;
}

void *cms_allocate_aligned(size_t alignment, size_t size) {
    return _aligned_malloc(size, alignment);
}

void cms_free(void *memory) { _aligned_free(memory); }

/* A Windows file lock belongs to a handle, so each user opens the file for itself. While it is
 * open, the file cannot be deleted or replaced. The system may be slow to drop a dead process's
 * locks, which only delays a waiter. */
cms_lock_file cms_lock_file_named(const char *path, uint64_t device, uint64_t inode) {
    (void)device, (void)inode;
    return (cms_lock_file){path, NULL, 0};
}

bool cms_lock_file_must_share(const cms_lock_file *file, uint64_t device, uint64_t inode) {
    (void)file, (void)device, (void)inode;
    return false;
}

static HANDLE open_by_utf8(const char *path) {
    int length = MultiByteToWideChar(CP_UTF8, 0, path, -1, NULL, 0);
    wchar_t *wide = malloc((size_t)length * sizeof *wide);
    HANDLE handle = INVALID_HANDLE_VALUE;
    if (wide && MultiByteToWideChar(CP_UTF8, 0, path, -1, wide, length))
        handle = CreateFileW(wide, GENERIC_READ, FILE_SHARE_READ | FILE_SHARE_WRITE, NULL,
                             OPEN_EXISTING, FILE_FLAG_OPEN_REPARSE_POINT, NULL);
    DWORD error = GetLastError();
    free(wide);
    errno = error == ERROR_FILE_NOT_FOUND || error == ERROR_PATH_NOT_FOUND ? ENOENT : EACCES;
    return handle == INVALID_HANDLE_VALUE ? NULL : handle;
}

bool cms_lock_file_keep_open(cms_lock_file *file) {
    return file->handle || (file->handle = open_by_utf8(file->path));
}

static bool lock(const cms_lock_file *file, uint64_t offset, DWORD kind) {
    OVERLAPPED at = {.Offset = (DWORD)offset, .OffsetHigh = (DWORD)(offset >> 32)};
    return LockFileEx(file->handle, kind | LOCKFILE_FAIL_IMMEDIATELY, 0, 1, 0, &at);
}

static void unlock(const cms_lock_file *file, uint64_t offset) {
    UnlockFile(file->handle, (DWORD)offset, (DWORD)(offset >> 32), 1, 0);
}

void cms_lock_file_close(cms_lock_file *file) {
    if (file->locked_byte)
        unlock(file, file->locked_byte); /* closing alone may release the lock late */
    if (file->handle)
        CloseHandle(file->handle);
}

bool cms_lock_byte(cms_lock_file *file, uint64_t offset) {
    if (file->locked_byte == offset || lock(file, offset, LOCKFILE_EXCLUSIVE_LOCK))
        file->locked_byte = offset;
    else
        errno = ENOLCK;
    return file->locked_byte == offset;
}

/* Windows can test a lock only by trying to take it. The trial lock is a shared one, so that two
 * processes that test at once do not take each other for the owner. */
bool cms_byte_is_unlocked(const cms_lock_file *file, uint64_t offset) {
    bool was_unlocked = lock(file, offset, 0);
    if (was_unlocked)
        unlock(file, offset);
    return was_unlocked;
}

#endif
