/* What every operation that takes one key begins and ends with. */
#ifndef CMS_PREPARED_KEY_H
#define CMS_PREPARED_KEY_H

#include "access.h"
#include "keys.h"

/* One call's key, from before the lock until after it. */
typedef struct {
    cms_location location;
    EncodedKey encoded;
} PreparedKey;

/* With a `moment`, the clock is read as a limiter reads it. The caller releases the key. */
CMS_INLINE bool prepare(Core *self, PyObject *key, PreparedKey *prepared, LimiterTime *now) {
    if (!encode_key(self, key, &prepared->encoded))
        return false;
    if (!bring_up_to_date_at(self, now)) {
        release_key(&prepared->encoded);
        return false;
    }
    const cms_key *encoded = &prepared->encoded.key;
    cms_locate(&self->sketch.hasher, encoded->bytes, encoded->size, &prepared->location);
    return true;
}

/* For a read, which needs only the location. */
CMS_INLINE bool locate(Core *self, PyObject *key, PreparedKey *prepared, LimiterTime *now) {
    if (!prepare(self, key, prepared, now))
        return false;
    release_key(&prepared->encoded);
    return true;
}

CMS_INLINE bool begin_at(Core *self, PyObject *key, PreparedKey *prepared, CriticalSection *section,
                         LimiterTime *now) {
    if (!prepare(self, key, prepared, now))
        return false;
    if (enter(self, section))
        return true;
    release_key(&prepared->encoded);
    return false;
}

CMS_INLINE bool begin(Core *self, PyObject *key, PreparedKey *prepared, CriticalSection *section) {
    return begin_at(self, key, prepared, section, NULL);
}

CMS_INLINE void end(Core *self, PreparedKey *prepared, CriticalSection *section) {
    leave(self, section);
    release_key(&prepared->encoded);
}

CMS_INLINE PyObject *as_int(uint64_t value) {
    return value <= LONG_MAX ? PyLong_FromLong((long)value) : PyLong_FromUnsignedLongLong(value);
}

#endif
