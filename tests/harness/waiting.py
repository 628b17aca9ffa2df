import time


def eventually(condition, timeout=90, interval=0.05):
    """Returns the condition's first true value. A failed assertion in it counts as false until time is up."""
    deadline = time.monotonic() + timeout
    while True:
        is_last_try = time.monotonic() > deadline
        try:
            if value := condition():
                return value
        except AssertionError:
            if is_last_try:
                raise
        assert not is_last_try, f"still false after {timeout} s"
        time.sleep(interval)
