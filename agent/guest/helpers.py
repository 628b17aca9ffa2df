"""Jobs that init does itself, so that they need nothing from the image. Each runs as an exec does."""

import enum

import msgspec

from agent.guest.wire import Field, Tag


class Job(enum.IntEnum):
    """init/helpers.h is the other side, and says what each takes and gives."""

    PACK = 1
    UNPACK = 2
    CHANGES = 3
    PROCESSES = 4
    USAGE = 5
    SYNC = 6
    LIST = 7


class Helper(msgspec.Struct, frozen=True):
    job: Job
    paths: tuple[bytes, ...] = ()
    follow_link: bool = False
    keep_owners: bool = False
    is_one_item: bool = False
    pause: bool = False  # freezes the workload for as long as the helper runs


def helper_fields(helper: Helper) -> list[Field]:
    return [
        (Tag.JOB, helper.job),
        *((Tag.PATH, path) for path in helper.paths),
        (Tag.STDIN, helper.job == Job.UNPACK),
        (Tag.FOLLOW_LINK, helper.follow_link),
        (Tag.KEEP_OWNERS, helper.keep_owners),
        (Tag.ONE_ITEM, helper.is_one_item),
        (Tag.FROZEN, helper.pause),
    ]
