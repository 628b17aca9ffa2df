"""What an archive or a registry may ask of a node. Each lies well above real images."""

GIB = 1 << 30
MIB = 1 << 20
GZIP_LEVEL = 3  # of the layers that are made here: higher ones cost much and save little

# For one archive.
ARCHIVE_BYTES = 256 * GIB  # once decompressed
ARCHIVE_MEMBERS = 20_000
IMAGES = 256
INDEX_DEPTH = 8
INDEX_ENTRIES = 10_000
JSON_BYTES = 16 * MIB
LOAD_SECONDS = 2 * 60 * 60  # also for a pull, a push or a commit
MEMORY_BYTES = 4 * GIB  # for each of the two converting processes

# For one image, all its layers together.
LAYERS = 256  # Docker stops at 127
ENTRIES = 2_000_000
UNPACKED_BYTES = 128 * GIB
RUN_CONFIG_BYTES = 256 * 1024  # the command and the environment go into the replicated log
LABEL_BYTES = 64 * 1024  # of labels in the replicated log; the largest stay in the config alone
EXPOSED_PORTS = 16_384  # likewise
OWNERS = 65_000  # squashfs numbers its distinct uids and gids in 16 bits

# For one Dockerfile instruction.
INSTRUCTION_CHARACTERS = 32_000

# For one node.
CONVERSIONS_AT_ONCE = 4

# For one pull or push.
LAYERS_AT_ONCE = 3
UPLOAD_ATTEMPTS = 3

# For one entry. All but the first are Linux's own.
TAR_HEADER_BYTES = MIB
NAME_BYTES = 255
PATH_BYTES = 4095
SYMLINK_HOPS = 40
XATTR_VALUE_BYTES = 65_536
