/* How a one-key operation begins and ends: encode the key, bring the sketch up to date, hash the
 * key and take the lock; then unlock and release the key. On failure nothing is left held. */
#ifndef CMS_PREPARED_KEY_H
#define CMS_PREPARED_KEY_H

#include "access.h"
#include "keys.h"

/* One call's key, encoded and hashed before the lock is taken. */
typedef struct {
    cms_location location;
    EncodedKey encoded;
} PreparedKey;

/* Does all that comes before the lock. If `now` is not NULL, it receives a limiter's reading of the
 * clock. The caller releases the key. */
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

/* `prepare` for a read, which needs only the location, so the key is released at once. */
CMS_INLINE bool prepare_read(Core *self, PyObject *key, PreparedKey *prepared, LimiterTime *now) {
    if (!prepare(self, key, prepared, now))
        return false;
    release_key(&prepared->encoded);
    return true;
}

/* `prepare`, and then take the lock. The caller finishes with `end`. */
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
