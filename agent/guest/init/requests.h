/* What the host may ask. Init speaks only in answer, and answers each numbered request once. */
#pragma once

#include "wire.h"

void requests_handle(Kind kind, Slice fields);
/* Answers the requests that were waiting for a start, for output or for room. */
void requests_answer_waiting(void);
