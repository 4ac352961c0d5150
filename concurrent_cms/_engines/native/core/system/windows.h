/* The Windows types behind system.h, and the calls that are inline because every add may make them.
 * Only windows.c includes the system's <windows.h>, whose macros would clash with ordinary
 * names. */
#ifndef CMS_WINDOWS_H
#define CMS_WINDOWS_H

#include <time.h>

#define CMS_EXPORT __declspec(dllexport)

/* An SRWLOCK, a CONDITION_VARIABLE and an INIT_ONCE are each one pointer, which starts as NULL. */
typedef struct {
    void *state;
} cms_mutex, cms_condition, cms_once;
#define CMS_MUTEX_INIT {NULL}
#define CMS_CONDITION_INIT {NULL}
#define CMS_ONCE_INIT {NULL}

typedef struct {
    const char *path;
    void *handle;         /* NULL until it is opened */
    uint64_t locked_byte; /* 0 for none */
} cms_lock_file;

__declspec(dllimport) unsigned long __stdcall GetCurrentThreadId(void);

CMS_INLINE uintptr_t cms_this_thread(void) { return GetCurrentThreadId(); }

struct timespec cms_read_clock(cms_clock clock);

CMS_INLINE int64_t cms_whole_seconds(void) { return cms_read_clock(CMS_COARSE_CLOCK).tv_sec; }

#endif
