import msgspec


class ImageView(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    digest: str
    name: str | None
    repository: str | None
    tag: str | None
    size: int
    created: str | None
