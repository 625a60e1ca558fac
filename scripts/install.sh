#!/bin/sh
# Installs what the tests need, if it is missing. The arguments name groups: databases, chromium, node and tools.
# The tests start private servers, so no system service is started.
set -eu

# has NAME [PATH...] looks where the tests look: in PATH, and then at the given paths.
has() {
	for candidate in "$@"; do
		command -v "$candidate" >/dev/null 2>&1 && return 0
	done
	return 1
}

as_root() {
	if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

install_packages() {
	if ! has apt-get; then
		cat >&2 <<-END
			The tests need these packages, which are missing: $*
			Only on Debian and its relatives are they installed for you. Elsewhere, the servers come from:
			  macOS:  brew install postgresql mariadb pgbouncer redis
			  Fedora: sudo dnf install postgresql-server mariadb-server postgresql-contrib pgbouncer redis
			They need not run. 'go test ./...' runs the tests that do without them.
		END
		exit 1
	fi
	if [ "$(id -u)" -ne 0 ] && ! has sudo; then
		echo "The tests need packages, and there is no sudo. As root, run: apt-get install $*" >&2
		exit 1
	fi
	echo "Installing $*"
	as_root apt-get update

	# Without its sandbox package, Chromium starts for an ordinary user only where user namespaces are allowed.
	case $* in
	*chromium*) ! apt-cache show chromium-sandbox >/dev/null 2>&1 || set -- "$@" chromium-sandbox ;;
	esac

	# Debian starts a service when it is installed, unless this policy forbids it. A policy
	# that the machine has already is its owner's choice.
	policy=/usr/sbin/policy-rc.d
	if [ ! -e "$policy" ]; then
		trap 'as_root rm -f "$policy"' EXIT
		trap 'exit 1' HUP INT TERM
		printf '#!/bin/sh\nexit 101\n' | as_root tee "$policy" >/dev/null
		as_root chmod 755 "$policy"
	fi
	as_root env DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends "$@"
}

install_npm_packages() {
	if [ "$(node -p 'parseInt(process.versions.node)')" -lt 20 ]; then
		echo "The tests need Node.js 20 or later, and this is $(node --version). Debian has it from release 13 on, and nodejs.org has it for older ones." >&2
		exit 1
	fi
	cd "$(dirname "$0")/../sdk/typescript"
	# The copy says which lock file the packages were installed from.
	if ! cmp -s package-lock.json node_modules/.installed; then
		npm ci --no-audit --no-fund --ignore-scripts
		cp package-lock.json node_modules/.installed
	fi
}

missing=
for group in "$@"; do
	case $group in
	databases)
		has initdb /usr/lib/postgresql/*/bin/initdb /usr/pgsql-*/bin/initdb \
			/opt/homebrew/opt/postgresql*/bin/initdb /usr/local/opt/postgresql*/bin/initdb || missing="$missing postgresql"
		{ has mariadb-install-db && has mariadbd /usr/sbin/mariadbd /usr/libexec/mariadbd; } || missing="$missing mariadb-server"
		has pgbouncer /usr/sbin/pgbouncer || missing="$missing pgbouncer"
		has redis-server || missing="$missing redis-server"
		;;
	chromium)
		has chromium chromium-browser google-chrome "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome" || missing="$missing chromium"
		;;
	node)
		{ has node && has npm; } || missing="$missing nodejs npm"
		;;
	tools)
		has curl || missing="$missing curl"
		if [ "$(uname)" = Linux ]; then
			# The race detector needs a C compiler there, and systemd's checker reads the units in deploy.
			has "${CC:-gcc}" || missing="$missing gcc libc6-dev"
			has systemd-analyze || missing="$missing systemd"
		fi
		;;
	*)
		echo "There is no group $group: name databases, chromium, node or tools." >&2
		exit 2
		;;
	esac
done

# shellcheck disable=SC2086 # One word for each package.
[ -z "$missing" ] || install_packages $missing
case $* in
*node*) install_npm_packages ;;
esac
