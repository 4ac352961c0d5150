/* Compile-time checks of what the Python code assumes about C types. If one fails, the extension is
 * not built, and the Python engine takes over. */
#define _FILE_OFFSET_BITS 64 /* as CPython is built */
#include "system.h"

/* Counters, estimates and options pass between Python and C under the format codes "H", "I" and
 * "Q". */
CMS_ASSERT_SIZE(unsigned short, sizeof(uint16_t));
CMS_ASSERT_SIZE(unsigned int, sizeof(uint32_t));
CMS_ASSERT_SIZE(unsigned long long, sizeof(uint64_t));

#ifdef __linux__
#include <fcntl.h>
#include <sys/mman.h>

/* _system/linux.py packs a lock as "@hhqqi0q". */
typedef struct {
    short l_type, l_whence;
    long long l_start, l_len;
    int l_pid;
} PythonsLock;

#define ASSERT_AS_IN_PYTHON(field)                                                                 \
    CMS_ASSERT_FIELD(struct flock, field, offsetof(PythonsLock, field),                            \
                     sizeof(((PythonsLock *)0)->field))

CMS_ASSERT_SIZE(struct flock, sizeof(PythonsLock));
ASSERT_AS_IN_PYTHON(l_type);
ASSERT_AS_IN_PYTHON(l_whence);
ASSERT_AS_IN_PYTHON(l_start);
ASSERT_AS_IN_PYTHON(l_len);
ASSERT_AS_IN_PYTHON(l_pid);

#ifdef MADV_WIPEONFORK
_Static_assert(MADV_WIPEONFORK == 18, "_system/posix/process.py gives it by number");
#endif
#endif
