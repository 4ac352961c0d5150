/* Finds the wanted fields in the ordinary lines of three formats.
 *
 * The Python readers in ../formats define what a line means. These functions give the same fields
 * as they do, or else defer the line to them. Deferring more lines is slower, but never wrong.
 */
#ifndef CMS_FIELDS_H
#define CMS_FIELDS_H

#include "text.h"

enum { CMS_MOST_FIELDS = 32, CMS_MOST_CELLS = 4096, CMS_LONGEST_UNESCAPED = 2048 };

typedef uint8_t cms_unescaped[CMS_LONGEST_UNESCAPED];

/* `Layout` in ../scan_plan.py describes these. */
typedef enum { CMS_NO_GRAMMAR, CMS_WORDS, CMS_DELIMITED, CMS_ACCESS } cms_grammar;
typedef enum { CMS_NO_PREFIX, CMS_FORWARDED_FOR, CMS_VIRTUAL_HOST } cms_prefix;
enum { CMS_WHOLE_LINE = INT32_MAX, CMS_TITLE_START = 32 };

typedef struct {
    cms_grammar grammar;
    size_t count;
    int indexes[CMS_MOST_FIELDS];
    bool is_table, has_header;
    uint8_t separator;
    size_t width;
    cms_bytes titles;
    bool starts_a_title[256];
    cms_prefix prefix;
} cms_layout;

/* Each takes a line that is not blank, and fills in a field for each index, which is empty if the
 * line lacks it. False if the line must be deferred. `cells` and `unescaped` are scratch space. */
bool cms_fields_of_words(const cms_layout *layout, cms_bytes line, cms_bytes *fields);
bool cms_fields_of_row(const cms_layout *layout, cms_bytes line, cms_bytes *cells,
                       cms_unescaped *unescaped, cms_bytes *fields);
bool cms_fields_of_access(const cms_layout *layout, cms_bytes line, cms_bytes *cells,
                          cms_bytes *fields);

/* Selects the wanted fields from a line's cells. */
CMS_INLINE void pick(const cms_layout *layout, cms_bytes line, const cms_bytes *cells, size_t count,
                     cms_bytes *fields) {
    for (size_t at = 0; at < layout->count; at++) {
        int index = layout->indexes[at];
        size_t place = index < 0 ? count + (size_t)index : (size_t)index;
        fields[at] = index == CMS_WHOLE_LINE ? line
                     : place < count         ? cells[place]
                                             : (cms_bytes){line.data, 0};
    }
}

#endif
