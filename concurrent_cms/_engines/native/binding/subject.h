/* What every operation that takes one key begins and ends with. */
#ifndef CMS_SUBJECT_H
#define CMS_SUBJECT_H

#include "access.h"
#include "keys.h"

/* One call's key, from before the lock until after it. */
typedef struct {
    cms_location location;
    EncodedKey encoded;
} Subject;

/* With a `moment`, the clock is read as a limiter reads it. The caller releases the key. */
CMS_INLINE bool prepare(Core *self, PyObject *key, Subject *subject, Moment *moment) {
    if (!encode_key(self, key, &subject->encoded))
        return false;
    if (!bring_up_to(self, moment)) {
        release_key(&subject->encoded);
        return false;
    }
    const cms_key *encoded = &subject->encoded.key;
    cms_locate(&self->sketch.hasher, encoded->bytes, encoded->size, &subject->location);
    return true;
}

/* For a read, which needs only the location. */
CMS_INLINE bool locate(Core *self, PyObject *key, Subject *subject, Moment *moment) {
    if (!prepare(self, key, subject, moment))
        return false;
    release_key(&subject->encoded);
    return true;
}

CMS_INLINE bool begin_at(Core *self, PyObject *key, Subject *subject, CriticalSection *section,
                         Moment *moment) {
    if (!prepare(self, key, subject, moment))
        return false;
    if (enter(self, section))
        return true;
    release_key(&subject->encoded);
    return false;
}

CMS_INLINE bool begin(Core *self, PyObject *key, Subject *subject, CriticalSection *section) {
    return begin_at(self, key, subject, section, NULL);
}

CMS_INLINE void end(Core *self, Subject *subject, CriticalSection *section) {
    leave(self, section);
    release_key(&subject->encoded);
}

CMS_INLINE PyObject *as_int(uint64_t value) {
    return value <= LONG_MAX ? PyLong_FromLong((long)value) : PyLong_FromUnsignedLongLong(value);
}

#endif
