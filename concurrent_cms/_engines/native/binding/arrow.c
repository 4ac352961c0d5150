/* Reads a column of text through Arrow's C stream interface, which pyarrow and polars both offer.
 * The interface is a fixed ABI, so neither library is needed to build this. */
#include "intake.h"

#include <errno.h>

typedef struct ArrowSchema {
    const char *format, *name, *metadata;
    int64_t flags, n_children;
    struct ArrowSchema **children, *dictionary;
    void (*release)(struct ArrowSchema *);
    void *private_data;
} ArrowSchema;

typedef struct ArrowArray {
    int64_t length, null_count, offset, n_buffers, n_children;
    const void **buffers;
    struct ArrowArray **children, *dictionary;
    void (*release)(struct ArrowArray *);
    void *private_data;
} ArrowArray;

typedef struct ArrowArrayStream {
    int (*get_schema)(struct ArrowArrayStream *, ArrowSchema *);
    int (*get_next)(struct ArrowArrayStream *, ArrowArray *);
    const char *(*get_last_error)(struct ArrowArrayStream *);
    void (*release)(struct ArrowArrayStream *);
    void *private_data;
} ArrowArrayStream;

/* A row of a string-view array. A short text lies in the view itself, from `prefix` on. */
typedef struct {
    uint32_t size, prefix, buffer, offset;
} View;

enum { LONGEST_IN_VIEW = 12 };
enum { VALIDITY, ROWS, TEXT }; /* an array's buffers; a row is an offset, a view or an index */

typedef struct {
    enum { OFFSETS_32, OFFSETS_64, VIEWS } rows;
    bool is_binary;
    size_t index_size; /* 0 without a dictionary */
} Layout;

static bool parse_layout(const ArrowSchema *schema, Layout *out) {
    static const char indices[] = "cCsSiIlL";
    const char *format = (schema->dictionary ? schema->dictionary : schema)->format;
    const char *index = memchr(indices, schema->format[0], sizeof indices - 1);
    bool views = format[0] == 'v';
    char kind = format[views];
    out->rows = kind == 'U' || kind == 'Z' ? OFFSETS_64 : views ? VIEWS : OFFSETS_32;
    out->is_binary = kind == 'z' || kind == 'Z';
    out->index_size = index ? (size_t)1 << (index - indices) / 2 : 0;
    if (memchr("uUzZ", kind, 4) && !index == !schema->dictionary)
        return true;
    PyErr_Format(PyExc_TypeError, "'%s' is not one of Arrow's text formats", format);
    return false;
}

/* A buffer that came from a file or a socket may be unaligned. */
CMS_INLINE uint64_t integer_at(const void *integers, size_t size, size_t at) {
    const uint8_t *from = (const uint8_t *)integers + at * size;
    switch (size) {
    case 1: return cms_load(from, 1);
    case 2: return cms_load(from, 2);
    case 4: return cms_load(from, 4);
    default: return cms_load(from, 8);
    }
}

CMS_INLINE bool is_null(const ArrowArray *array, size_t at) {
    const uint8_t *validity = array->buffers[VALIDITY];
    return validity && !(validity[at / 8] >> at % 8 & 1);
}

CMS_INLINE const uint8_t *text_at(const ArrowArray *array, Layout layout, size_t at, size_t *size) {
    if (layout.rows == VIEWS) {
        const uint8_t *row = (const uint8_t *)array->buffers[ROWS] + at * sizeof(View);
        View view;
        memcpy(&view, row, sizeof view);
        *size = view.size;
        return view.size <= LONGEST_IN_VIEW
                   ? row + offsetof(View, prefix)
                   : (const uint8_t *)array->buffers[TEXT + view.buffer] + view.offset;
    }
    size_t offset_size = layout.rows == OFFSETS_32 ? 4 : 8;
    uint64_t start = integer_at(array->buffers[ROWS], offset_size, at);
    *size = (size_t)(integer_at(array->buffers[ROWS], offset_size, at + 1) - start);
    return (const uint8_t *)array->buffers[TEXT] + start;
}

CMS_INLINE bool is_all_ascii(const uint8_t *text, size_t size) {
    uint8_t bits = 0;
    for (size_t at = 0; at < size; at++)
        bits |= text[at];
    return bits < 0x80;
}

/* Text that is not valid UTF-8 counts as bytes. Text and bytes hash alike, so a row is validated
 * only where the difference shows: if it may be listed as a top key, or starts with a type tag. */
CMS_INLINE bool append_row(const Intake *intake, const uint8_t *text, size_t size, bool is_binary) {
    if (is_binary || size == 0 ||
        (intake->core->sketch.block.keep ? is_all_ascii(text, size) : text[0] < CMS_TAG_ESCAPE))
        return append_text(intake, text, size, is_binary);
    PyObject *decoded = PyUnicode_FromStringAndSize((const char *)text, (Py_ssize_t)size);
    if (!decoded && !PyErr_ExceptionMatches(PyExc_UnicodeDecodeError))
        return false;
    PyErr_Clear();
    Py_XDECREF(decoded);
    return append_text(intake, text, size, !decoded);
}

static bool append_array(const Intake *intake, const ArrowArray *array, Layout layout) {
    const ArrowArray *texts = layout.index_size ? array->dictionary : array;
    for (size_t row = (size_t)array->offset, end = row + (size_t)array->length; row < end; row++) {
        bool missing = is_null(array, row);
        size_t at = row, size = 0;
        if (layout.index_size && !missing) {
            uint64_t index = integer_at(array->buffers[ROWS], layout.index_size, row);
            if (index >= (uint64_t)texts->length) {
                PyErr_SetString(intake->core->state->sketch_error,
                                "a column has an index that is outside its dictionary");
                return false;
            }
            at = (size_t)texts->offset + (size_t)index;
            missing = is_null(texts, at);
        }
        const uint8_t *text = missing ? NULL : text_at(texts, layout, at, &size);
        if (!(missing ? append_missing(intake) : append_row(intake, text, size, layout.is_binary)))
            return false;
    }
    return true;
}

/* The stream's functions return an `errno`. */
static bool succeeded(int error) {
    if (error) {
        errno = error;
        PyErr_SetFromErrno(PyExc_OSError);
    }
    return !error;
}

/* The capsule still owns the stream, and releases it. */
bool append_arrow_texts(const Intake *intake, PyObject *capsule) {
    ArrowArrayStream *stream = PyCapsule_GetPointer(capsule, "arrow_array_stream");
    ArrowSchema schema;
    if (!stream || !succeeded(stream->get_schema(stream, &schema)))
        return false;
    Layout layout;
    bool is_ok = parse_layout(&schema, &layout);
    schema.release(&schema);
    for (ArrowArray array; is_ok && succeeded(stream->get_next(stream, &array));) {
        if (!array.release) /* the end */
            return true;
        is_ok = append_array(intake, &array, layout);
        array.release(&array);
    }
    return false;
}
