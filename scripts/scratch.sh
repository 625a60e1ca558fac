#!/bin/sh
# Prints the folder for the tests' files. Their servers sync every write, which costs nothing in memory.
# That needs 4 GiB of room, and a file system from which programs may run.
set -eu

if [ -z "${TMPDIR:-}" ] && [ -w /dev/shm ] && [ "$(df -Pk /dev/shm | awk 'NR == 2 { print $4 }')" -gt 4194304 ] &&
	! grep -q ' /dev/shm .*noexec' /proc/mounts; then
	echo /dev/shm
else
	echo "${TMPDIR:-/tmp}"
fi
