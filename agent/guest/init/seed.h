/* Filling an empty volume with what the image has in its place, as Docker does. */
#pragma once

#include <stdbool.h>

/* The copy is made in `draft`, and becomes `volume` only when it is whole and on the disk. */
bool seed_if_empty(const char *volume, const char *draft, const char *original);

/* What a power loss or a full volume has left of a copy. */
void seed_discard(const char *draft);
