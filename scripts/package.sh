#!/usr/bin/env bash
# Usage: package.sh [--install]
# Makes a tarball and a Debian package of the library that was built, or installs the same files.
set -euo pipefail
# shellcheck source=scripts/env.sh
. "$(dirname "$0")/env.sh"

umask 022
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
name=pg_approx-$version-pg$major-linux-$(uname -m)
files=$work/$name
install -D -m 755 -t "$files/lib" "$library"
install -D -m 644 -t "$files/extension" "$repository/pg_approx.control" "$repository"/sql/pg_approx--*.sql
echo "$major" >"$files/PG_VERSION"
if [ "${1:-}" = --install ]; then
    PG_CONFIG=$pg_config "$repository/scripts/install.sh" "$files"
    exit
fi

strip --strip-unneeded "$files/lib/pg_approx.so"
mkdir -p "$files/doc" "$target/package"
cp -R "$repository"/{README.md,LICENSE,docs,examples} "$files/doc"
cp "$repository/scripts/install.sh" "$files"
chmod -R u=rwX,go=rX "$files"
tar --create --gzip --owner=0 --group=0 --file "$target/package/$name.tar.gz" --directory "$work" "$name"

package=postgresql-$major-approx
root=$work/root
install -D -m 644 -t "$root/usr/lib/postgresql/$major/lib" "$files/lib/pg_approx.so"
install -D -m 644 -t "$root/usr/share/postgresql/$major/extension" "$files"/extension/*
install -D -m 644 "$repository/LICENSE" "$root/usr/share/doc/$package/copyright"
cp -R "$files/doc/." "$root/usr/share/doc/$package"
glibc=$(grep --only-matching --text 'GLIBC_[0-9.]*[0-9]' "$files/lib/pg_approx.so" | sort --version-sort | tail -1)
# The linker may find that only libcurl needs OpenSSL.
openssl=$(! grep --quiet 'libssl\.so\.3\|libcrypto\.so\.3' "$files/lib/pg_approx.so" || echo ', libssl3')
mkdir "$root/DEBIAN"
cat >"$root/DEBIAN/control" <<END
Package: $package
Version: $version
Architecture: $(dpkg --print-architecture)
Maintainer: The pg_approx project
Installed-Size: $(du --summarize --block-size=1K "$root/usr" | cut -f1)
Depends: postgresql-$major (>= $("$pg_config" --version | cut -d' ' -f2)), libc6 (>= ${glibc#GLIBC_}), libgcc-s1, libcurl4$openssl
Recommends: ca-certificates
Section: database
Priority: optional
Description: approximate selection, estimates and runtime prediction for PostgreSQL
 Evaluates an expensive predicate on a fraction of the rows, to a guaranteed
 precision and recall. It also estimates aggregates with error bounds, and
 predicts the time of a query as a distribution.
END
dpkg-deb --root-owner-group --build "$root" "$target/package" >/dev/null
ls "$target/package/$name.tar.gz" "$target/package/${package}_${version}"_*.deb
