/* Frames on the virtio-serial port. The host may vanish, or be replaced, at any byte. */
#pragma once

#include "wire.h"

/* Returns a descriptor that is readable when there is something to receive or room to flush. */
int channel_open(void);
void channel_receive(void (*handle)(Kind kind, Slice fields));
void channel_send(Kind kind, Slice fields);
void channel_flush(void);
bool channel_connected(void);
