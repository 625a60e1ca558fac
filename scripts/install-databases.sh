#!/bin/sh
# Installs the database servers that the tests need, if they are missing. The tests
# start private instances, so no system service is started.
set -eu

# has NAME [PATH...] looks where the tests look: in PATH, and then at the given paths.
has() {
	for candidate in "$@"; do
		command -v "$candidate" >/dev/null 2>&1 && return 0
	done
	return 1
}

missing=
has initdb /usr/lib/postgresql/*/bin/initdb /usr/pgsql-*/bin/initdb \
	/opt/homebrew/opt/postgresql*/bin/initdb /usr/local/opt/postgresql*/bin/initdb || missing="$missing postgresql"
{ has mariadb-install-db && has mariadbd /usr/sbin/mariadbd /usr/libexec/mariadbd; } || missing="$missing mariadb-server"
has pgbouncer /usr/sbin/pgbouncer || missing="$missing pgbouncer"
has redis-server || missing="$missing redis-server"
[ -n "$missing" ] || exit 0

if ! has apt-get; then
	cat >&2 <<-END
		The tests need these servers, which are missing:$missing
		Only on Debian and its relatives are they installed for you. Elsewhere:
		  macOS:  brew install postgresql mariadb pgbouncer redis
		  Fedora: sudo dnf install postgresql-server mariadb-server postgresql-contrib pgbouncer redis
		They need not run. 'go test ./...' runs the tests that do without them.
	END
	exit 1
fi

if [ "$(id -u)" -eq 0 ]; then
	as_root() { "$@"; }
elif has sudo; then
	as_root() { sudo "$@"; }
else
	echo "The tests need these servers, and there is no sudo. As root, run: apt-get install$missing" >&2
	exit 1
fi

echo "Installing$missing"
as_root apt-get update

# Debian starts a service when it is installed, unless this policy forbids it. A policy
# that the machine has already is its owner's choice.
policy=/usr/sbin/policy-rc.d
if [ ! -e "$policy" ]; then
	trap 'as_root rm -f "$policy"' EXIT
	trap 'exit 1' HUP INT TERM
	printf '#!/bin/sh\nexit 101\n' | as_root tee "$policy" >/dev/null
	as_root chmod 755 "$policy"
fi

# shellcheck disable=SC2086 # One word for each package.
as_root env DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends $missing
