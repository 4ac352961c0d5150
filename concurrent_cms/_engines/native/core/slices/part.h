/* A slice is a head and a list of parts: the counters, and whatever else the options ask for.
 *
 * Each part lives in one file, which alone knows its layout. Work on whole slices goes through this
 * table, so it never names a part. A part's exported form has no padding and nothing derived, and
 * is the same on both engines: _model/snapshot.py describes it.
 */
#ifndef CMS_PART_H
#define CMS_PART_H

#include "../basics/key.h"

typedef struct cms_block cms_block;
typedef struct cms_slice cms_slice;

typedef struct {
    /* Notes in the block that the part starts `offset` bytes into a slice. Returns its size. */
    uint64_t (*plan)(cms_block *, uint64_t offset);
    void (*clear)(const cms_block *, cms_slice *);
    /* `from` is in another block of the same shape. `empty` promises that `into` is. */
    void (*merge)(const cms_block *, cms_slice *into, bool empty, const cms_slice *from);
    uint64_t (*most_exported)(const cms_block *);
    /* `out` is all zeros, and on a cache line. Returns how much of it was used. */
    size_t (*export)(const cms_block *, const cms_slice *, uint8_t *out);
    /* Passes over anything that is out of range, so no input is unsafe. */
    void (*merge_exported)(const cms_block *, cms_slice *into, bool empty, cms_bytes from);
    /* Mends what a killed process left half done. False if the part is empty. */
    bool (*repair)(const cms_block *, cms_slice *);
} cms_part;

enum { CMS_MAX_PARTS = 3 };

extern const cms_part cms_table_part, cms_top_part, cms_distinct_part;

#endif
