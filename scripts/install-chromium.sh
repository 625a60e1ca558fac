#!/bin/sh
# Installs Chromium, in which the console is tested, and curl, from which the HTTP API is, if they
# are missing.
set -eu

has() {
	for candidate in "$@"; do
		command -v "$candidate" >/dev/null 2>&1 && return 0
	done
	return 1
}

missing=
has chromium chromium-browser google-chrome "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome" || missing="$missing chromium"
has curl || missing="$missing curl"
[ -n "$missing" ] || exit 0

if ! has apt-get; then
	echo "The tests need these programs, which are installed for you only on Debian and its relatives:$missing" >&2
	exit 1
fi

as_root=
[ "$(id -u)" -eq 0 ] || as_root=sudo
echo "Installing$missing"
$as_root apt-get update
# Without its sandbox package, Chromium starts for an ordinary user only where user namespaces are allowed.
case $missing in
*chromium*) ! apt-cache show chromium-sandbox >/dev/null 2>&1 || missing="$missing chromium-sandbox" ;;
esac
# shellcheck disable=SC2086 # One word for each package.
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends $missing
