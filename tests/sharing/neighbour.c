/* A process of another word size. It adds the key "a" to a shared file with distinct counts, seed 0
 * and no window. The arguments are the file, its side file, width, depth, counter bits, whether it
 * is conservative, the count of an add, and how many adds. */
#define _FILE_OFFSET_BITS 64
#include "../../concurrent_cms/_engines/native/core/sketch.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>

enum { BLOCK_OFFSET = 128 };

int main(int count, char **arguments) {
    static cms_sketch sketch = {.shared = true};
    struct stat side;
    if (count != 9 || stat(arguments[2], &side) != 0)
        return 1;
    cms_shape shape = {(uint32_t)atol(arguments[3]), (uint32_t)atol(arguments[4]),
                       (uint32_t)atol(arguments[5]), atol(arguments[6]), true};
    sketch.hasher = (cms_hasher){.width = shape.width, .depth = shape.depth};
    for (uint8_t row = 0; row < shape.depth; row++)
        sketch.hasher.row_constants[row] =
            cms_siphash(sketch.hasher.seed, (uint8_t[]){0xff, row}, 2) | 1;
    sketch.side_file = cms_side_file_open(arguments[2], side.st_dev, side.st_ino);
    if (!sketch.side_file || !cms_block_plan(&sketch.block, shape) || !cms_sketch_init(&sketch))
        return 2;
    uint8_t *file = mmap(NULL, BLOCK_OFFSET + sketch.block.size, PROT_READ | PROT_WRITE, MAP_SHARED,
                         open(arguments[1], O_RDWR), 0);
    sketch.block.memory = file + BLOCK_OFFSET;
    cms_key key = {(const uint8_t *)"a", 1, (const uint8_t *)"", 1};
    cms_location location;
    cms_locate(&sketch.hasher, key.bytes, key.size, &location);
    uint64_t step = (uint64_t)atoll(arguments[7]);
    for (long left = atol(arguments[8]); left > 0; left--) {
        if (cms_enter(&sketch, CMS_WRITE, (cms_waiter){0}) != CMS_OK)
            return 3;
        cms_add(&sketch.block, &location, &key, step);
        cms_leave(&sketch, CMS_WRITE);
    }
}
