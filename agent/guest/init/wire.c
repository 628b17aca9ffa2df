#include "wire.h"

#include <string.h>

/* Numbers are little-endian on the wire, as they are in this machine's memory. */
typedef struct __attribute__((packed)) {
    uint8_t tag;
    uint32_t size;
} FieldHeader;

bool field_next(Slice *fields, Tag tag, Slice *value) {
    FieldHeader header;
    while (fields->size >= sizeof header) {
        memcpy(&header, fields->bytes, sizeof header);
        if (header.size > fields->size - sizeof header)
            break;
        *value = (Slice){fields->bytes + sizeof header, header.size};
        fields->bytes += sizeof header + header.size;
        fields->size -= sizeof header + header.size;
        if (header.tag == tag)
            return true;
    }
    return false;
}

Slice field_bytes(Slice fields, Tag tag) {
    Slice value;
    return field_next(&fields, tag, &value) ? value : (Slice){(const uint8_t *)"", 0};
}

uint64_t field_number(Slice fields, Tag tag) {
    Slice value = field_bytes(fields, tag);
    uint64_t number = 0;
    if (value.size == sizeof number)
        memcpy(&number, value.bytes, sizeof number);
    return number;
}

char *slice_text(Slice value) { return allocated(strndup((const char *)value.bytes, value.size)); }

void put_bytes(Queue *message, Tag tag, const void *bytes, size_t size) {
    FieldHeader header = {tag, size};
    queue_append(message, &header, sizeof header);
    queue_append(message, bytes, size);
}

void put_number(Queue *message, Tag tag, uint64_t number) { put_bytes(message, tag, &number, sizeof number); }
