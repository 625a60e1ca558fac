#!/bin/sh
# Installs Node.js if it is missing, and the packages of sdk/typescript.
set -eu

if ! command -v node >/dev/null 2>&1 || ! command -v npm >/dev/null 2>&1; then
	if ! command -v apt-get >/dev/null 2>&1; then
		echo "The tests need Node.js 20 or later, with npm. Only on Debian and its relatives is it installed for you." >&2
		exit 1
	fi
	as_root=
	[ "$(id -u)" -eq 0 ] || as_root=sudo
	echo "Installing nodejs npm"
	$as_root apt-get update
	$as_root env DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends nodejs npm
fi

if [ "$(node -p 'parseInt(process.versions.node)')" -lt 20 ]; then
	echo "The tests need Node.js 20 or later, and this is $(node --version)." >&2
	exit 1
fi

cd "$(dirname "$0")/../sdk/typescript"
# The copy says which lock file the packages were installed from.
if ! cmp -s package-lock.json node_modules/.installed; then
	npm ci --no-audit --no-fund --ignore-scripts
	cp package-lock.json node_modules/.installed
fi
