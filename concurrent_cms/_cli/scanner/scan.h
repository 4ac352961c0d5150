/* Counts a block of lines in two phases, so that blocks can be scanned on several cores at once.
 *
 * A line's meaning can depend on earlier lines: it may lie inside quotes, or under a new header. So
 * `cms_scan_block` counts nothing. It only notes each line's key, or marks the line as deferred if
 * it is at all unusual. Python then goes through the blocks in order, and gives the deferred lines
 * to its own reader. Finally `cms_scan_commit` sums the rest.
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

/* An ignored line is blank or already dealt with. One that is left out has failed `--where`. */
typedef enum { CMS_IGNORED, CMS_COUNTED, CMS_LEFT_OUT, CMS_DEFERRED } cms_verdict;

/* Offsets of a line in the block, and of its key in `keys`. Each runs up to the next line's. */
typedef struct {
    uint32_t start, key_start : 30, verdict : 2;
} cms_line;

enum { CMS_LARGEST_BLOCK = 1 << 21 };    /* any one key then fits in an empty `cms_sums` */
enum { CMS_MOST_LINES = (1 << 17) + 2 }; /* the last entry defers all remaining lines */

/* A zeroed struct is a valid empty scan. */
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

/* Classifies the lines from number `first` on. Unless `first` is 0, `block` must be the same as in
 * the previous call. */
void cms_scan_block(cms_scan *scan, const cms_plan *plan, cms_bytes block, size_t first);

/* Advances `first` to the next deferred line, or to the end, and returns the end of the range to
 * defer. The range takes in short gaps between deferred lines. */
size_t cms_scan_next_doubts(const cms_scan *scan, size_t *first);

/* Adds the counted lines to `sums`. False if that is full: empty it, and call again to resume. */
bool cms_scan_commit(cms_scan *scan);

#endif
