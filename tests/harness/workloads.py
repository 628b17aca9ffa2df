"""Shell programs for guests of the sample image."""

from tests.harness.lab import IMAGE, SMALL
from tests.harness.waiting import eventually

ECHO_PORT = 7
GATEWAY = "10.213.0.1"

ECHO_SERVER = f"nc -ll -p {ECHO_PORT} -e cat"

# Each file is checked against what was last written to it, and only then overwritten in place with other
# bytes. So a page or a block that a move left stale is found. Disk files bypass the page cache.
VERIFIER = """
trap exit TERM
cd /dev/shm
dd if=/dev/urandom of=pool bs=4096 count=512 2>/dev/null
slice() { dd if=pool bs=4096 skip=$(( ($1 * 7 + $2 * 31) % 256 )) count=256 2>/dev/null; }
put() { dd of=$1 bs=1M iflag=fullblock conv=notrunc $2 2>/dev/null; }
n=0
while :; do
    for i in 1 2 3 4 5 6; do
        if [ $i = 6 ]; then file=/block; in=iflag=direct; out=oflag=direct; else file=page$i; in=; out=; fi
        if [ $n -gt 0 ]; then
            slice $((n - 1)) $i | put expected
            dd if=$file bs=1M $in 2>/dev/null | cmp -s - expected || { echo "CORRUPT $file"; exit 1; }
        fi
        slice $n $i | put $file $out
    done
    n=$((n + 1))
    echo "pass $n"
done
"""


def start_vm(lab, node, name, script=None, *flags):
    """Returns its record."""
    command = ("sh", "-c", script) if script else ()
    lab.ign(node, "run", "-d", "--name", name, "--node", node, *SMALL, *flags, IMAGE, *command)
    return lab.vm(node, name)


def passes(lab, node, vm):
    """How often the verifier has found everything intact. Its log has every line once, in order."""
    lines = lab.ign(node, "logs", vm).splitlines()
    assert lines == [f"pass {number}" for number in range(1, len(lines) + 1)]
    return len(lines)


def await_verification(lab, node, vm):
    """Until a whole pass has begun and ended after this call."""
    before = eventually(lambda: passes(lab, node, vm))
    eventually(lambda: passes(lab, node, vm) >= before + 2)
