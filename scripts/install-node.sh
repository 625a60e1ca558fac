#!/bin/sh
# Installs Node.js if it is missing, and the packages of examples/node.
set -eu

if ! command -v node >/dev/null 2>&1 || ! command -v npm >/dev/null 2>&1; then
	if ! command -v apt-get >/dev/null 2>&1; then
		echo "The tests need Node.js 18 or later, with npm. Only on Debian and its relatives is it installed for you." >&2
		exit 1
	fi
	as_root=
	[ "$(id -u)" -eq 0 ] || as_root=sudo
	echo "Installing nodejs npm"
	$as_root apt-get update
	$as_root env DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends nodejs npm
fi

cd "$(dirname "$0")/../examples/node"
npm ls --all >/dev/null 2>&1 || npm install --no-audit --no-fund --ignore-scripts
