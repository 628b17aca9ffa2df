#include "tar.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "helpers.h"

enum { PAX_RECORDS = 'x', PAX_GLOBALS = 'g', GNU_LONG_NAME = 'L', GNU_LONG_TARGET = 'K', CONTIGUOUS = '7' };
enum { MAX_EXTENSION = 1 << 20 };

typedef struct {
    char name[100], mode[8], uid[8], gid[8], size[12], mtime[12], checksum[8], type, target[100];
    char magic[6], version[2], user[32], group[32], major[8], minor[8], prefix[155], unused[12];
} Header;

static const char ZEROS[2 * TAR_BLOCK];
static Queue records;

static unsigned checksum(Header header) {
    memset(header.checksum, ' ', sizeof header.checksum);
    unsigned sum = 0;
    for (size_t i = 0; i < sizeof header; i++)
        sum += ((uint8_t *)&header)[i];
    return sum;
}

void tar_add_record(const char *key, const void *value, size_t size) {
    size_t rest = strlen(key) + size + strlen(" =\n"), length = rest;
    while (length != rest + snprintf(NULL, 0, "%zu", length)) /* the length counts its own digits */
        length++;
    char *start = formatted("%zu %s=", length, key);
    queue_append(&records, start, strlen(start));
    queue_append(&records, value, size);
    queue_append(&records, "\n", 1);
    free(start);
}

static void put_octal(char *field, size_t width, const char *key, int64_t number) {
    if (number < 0 || number >> 3 * (width - 1)) {
        char decimal[24];
        tar_add_record(key, decimal, sprintf(decimal, "%ld", number));
        number = 0;
    }
    snprintf(field, width, "%0*lo", (int)width - 1, number);
}

static void put_text(char *field, size_t width, const char *key, const char *text) {
    if (strlen(text) > width)
        tar_add_record(key, text, strlen(text));
    memcpy(field, text, strnlen(text, width));
}

static Header header_of(const TarEntry *entry) {
    Header header = {.type = entry->type, .magic = "ustar", .version = {'0', '0'}};
    put_text(header.name, sizeof header.name, "path", entry->name);
    put_text(header.target, sizeof header.target, "linkpath", entry->target ? entry->target : "");
    put_octal(header.mode, sizeof header.mode, "mode", entry->mode & 07777);
    put_octal(header.uid, sizeof header.uid, "uid", entry->uid);
    put_octal(header.gid, sizeof header.gid, "gid", entry->gid);
    put_octal(header.size, sizeof header.size, "size", entry->size);
    put_octal(header.mtime, sizeof header.mtime, "mtime", entry->mtime);
    put_octal(header.major, sizeof header.major, "SCHILY.devmajor", entry->major);
    put_octal(header.minor, sizeof header.minor, "SCHILY.devminor", entry->minor);
    snprintf(header.checksum, sizeof header.checksum, "%07o", checksum(header));
    return header;
}

void tar_write_header(const TarEntry *entry) {
    Header header = header_of(entry);
    if (records.size) {
        Header extension = header_of(&(TarEntry){PAX_RECORDS, "PaxHeader", .size = records.size});
        fwrite(&extension, sizeof extension, 1, stdout);
        fwrite(queue_front(&records), records.size, 1, stdout);
        tar_write_padding(records.size);
        queue_drop(&records, records.size);
    }
    fwrite(&header, sizeof header, 1, stdout);
}

void tar_write_padding(uint64_t size) { fwrite(ZEROS, -size % TAR_BLOCK, 1, stdout); }
void tar_write_end(void) { fwrite(ZEROS, sizeof ZEROS, 1, stdout); }

static _Noreturn void malformed(const char *fault) {
    give_up(JOB_BAD_INPUT, "the archive %s; send a whole, uncompressed tar", fault);
}

void tar_read(void *bytes, size_t size) {
    if (fread(bytes, 1, size, stdin) != size)
        malformed("is cut short");
}

void tar_skip_padding(uint64_t size) { tar_read((char[TAR_BLOCK]){0}, -size % TAR_BLOCK); }

/* Octal, or GNU's base 256 if the first bit is set. */
static uint64_t number_in(const char *field, size_t width) {
    if (field[0] & 0x80) {
        uint64_t number = field[0] & 0x40 ? UINT64_MAX : 0;
        for (size_t i = 1; i < width; i++)
            number = number << 8 | (uint8_t)field[i];
        return number;
    }
    char digits[16] = "";
    return strtoull(memcpy(digits, field, width), NULL, 8);
}
#define NUMBER(field) number_in(field, sizeof field)

static char *read_extension(uint64_t size) {
    if (size > MAX_EXTENSION)
        malformed("has a header of more than 1 MiB");
    char *content = allocated(calloc(size + 1, 1));
    tar_read(content, size);
    tar_skip_padding(size);
    return content;
}

static void replace_text(char **text, char *replacement) {
    free(*text);
    *text = replacement;
}

static void apply_record(TarEntry *entry, const char *key, const char *value) {
    if (!strcmp(key, "path"))
        replace_text(&entry->name, formatted("%s", value));
    else if (!strcmp(key, "linkpath"))
        replace_text(&entry->target, formatted("%s", value));
    else if (!strcmp(key, "size"))
        entry->size = strtoull(value, NULL, 10);
    else if (!strcmp(key, "uid"))
        entry->uid = strtoull(value, NULL, 10);
    else if (!strcmp(key, "gid"))
        entry->gid = strtoull(value, NULL, 10);
    else if (!strcmp(key, "mtime"))
        entry->mtime = strtoll(value, NULL, 10);
    else if (!strncmp(key, "GNU.sparse.", strlen("GNU.sparse.")))
        malformed("has a sparse file");
}

static void apply_records(TarEntry *entry, char *next, size_t left) {
    while (left) {
        char *key;
        size_t length = strtoul(next, &key, 10);
        if (length > left || key + 1 >= next + length || *key != ' ' || next[length - 1] != '\n')
            malformed("has a damaged header");
        next[length - 1] = '\0';
        char *value = key + 1;
        key = strsep(&value, "=");
        apply_record(entry, key, value ? value : "");
        next += length;
        left -= length;
    }
}

static TarEntry entry_of(const Header *header) {
    bool has_prefix = !memcmp(header->magic, "ustar", sizeof header->magic) && *header->prefix;
    return (TarEntry){
        .type = header->type && header->type != CONTIGUOUS ? header->type : TAR_FILE,
        .name = formatted("%.*s%s%.100s", has_prefix ? 155 : 0, header->prefix, has_prefix ? "/" : "",
                          header->name),
        .target = formatted("%.100s", header->target),
        .mode = NUMBER(header->mode) & 07777,
        .uid = NUMBER(header->uid),
        .gid = NUMBER(header->gid),
        .size = NUMBER(header->size),
        .major = NUMBER(header->major),
        .minor = NUMBER(header->minor),
        .mtime = NUMBER(header->mtime),
    };
}

bool tar_read_header(TarEntry *entry) {
    char *name = NULL, *target = NULL, *pax = NULL;
    size_t pax_size = 0;
    Header header;
    for (;;) {
        tar_read(&header, sizeof header);
        if (!memcmp(&header, ZEROS, sizeof header))
            return false;
        if (NUMBER(header.checksum) != checksum(header))
            malformed("has a damaged header");
        uint64_t size = NUMBER(header.size);
        if (header.type == GNU_LONG_NAME)
            replace_text(&name, read_extension(size));
        else if (header.type == GNU_LONG_TARGET)
            replace_text(&target, read_extension(size));
        else if (header.type == PAX_RECORDS)
            replace_text(&pax, read_extension(pax_size = size));
        else if (header.type == PAX_GLOBALS)
            free(read_extension(size));
        else
            break;
    }
    *entry = entry_of(&header);
    if (name)
        replace_text(&entry->name, name);
    if (target)
        replace_text(&entry->target, target);
    apply_records(entry, pax, pax_size);
    free(pax);
    if (entry->type < TAR_FILE || entry->type > TAR_FIFO)
        malformed("has a sparse file, or an entry of an unknown type");
    return true;
}
