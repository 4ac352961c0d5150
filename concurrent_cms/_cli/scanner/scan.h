/* Counts a block of lines in two steps, so that blocks can be scanned on several cores at once.
 *
 * What a line means can depend on those before it: it may lie inside quotes, or under a new header.
 * So `cms_scan_block` counts nothing, and only notes each line's key. Python then takes the blocks
 * in order, and has the lines in doubt handed over to its own reader. `cms_scan_commit` sums the
 * rest.
 */
#ifndef CMS_SCAN_H
#define CMS_SCAN_H

#include "fields.h"
#include "sums.h"

/* `Plan` in ../scan_plan.py describes these. */
typedef enum { CMS_KEY, CMS_EQUAL, CMS_UNEQUAL, CMS_AMOUNT } cms_role;
typedef enum { CMS_ZERO, CMS_WHOLE, CMS_UNAMBIGUOUS, CMS_DECIMAL } cms_numbers;

typedef struct {
    cms_layout layout;
    cms_role roles[CMS_MOST_FIELDS];
    cms_bytes operands[CMS_MOST_FIELDS];
    cms_numbers numbers;
    size_t places;
} cms_plan;

typedef enum { CMS_IGNORED, CMS_COUNTED, CMS_LEFT_OUT, CMS_DOUBTED } cms_verdict;

/* It and its key end where those of the next line start. */
typedef struct {
    uint32_t start, key_start : 30, verdict : 2;
} cms_line;

enum { CMS_LARGEST_BLOCK = 1 << 21 };    /* the key of any line of it fits in an empty `cms_sums` */
enum { CMS_MOST_LINES = (1 << 17) + 2 }; /* the last stands for all that remain, and is doubted */

/* All zeros is empty. */
typedef struct {
    size_t count, committed;
    bool has_amounts;
    uint64_t left_out;
    cms_line lines[CMS_MOST_LINES + 1];
    uint64_t amounts[CMS_MOST_LINES];
    uint8_t keys[CMS_LARGEST_BLOCK]; /* the fields of one key are joined by line feeds */
    cms_bytes cells[CMS_MOST_CELLS];
    cms_unescaped unescaped[CMS_MOST_FIELDS];
    cms_sums sums;
} cms_scan;

/* Judges the lines from number `first` on. Unless that is 0, the block must be the last one. */
void cms_scan_block(cms_scan *scan, const cms_plan *plan, cms_bytes block, size_t first);

/* Moves `first` on to a line in doubt, or to the end, and returns where its run of them ends. */
size_t cms_scan_next_doubts(const cms_scan *scan, size_t *first);

/* False if the sums are full. It goes on from there once they have been taken. */
bool cms_scan_commit(cms_scan *scan);

#endif
