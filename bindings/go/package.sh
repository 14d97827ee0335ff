#!/usr/bin/env bash
# Makes a Go module that holds its library, so that building with it needs no Rust.
#
#     bindings/go/package.sh FOLDER [LIBRARY]
#
# FOLDER must be new. Without LIBRARY, it builds the release one.
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"
root="$here/../.."

if [ $# -lt 1 ] || [ $# -gt 2 ]; then
    echo "usage: $0 FOLDER [LIBRARY]" >&2
    exit 2
fi
out="$1"
library="${2:-$root/target/release/libfreshet.so}"
if [ -e "$out" ]; then
    echo "$out exists. Name a new folder" >&2
    exit 1
fi
if [ $# -eq 1 ]; then
    (cd "$root" && cargo build --release --lib --target-dir target)
fi
if [ ! -f "$library" ]; then
    echo "there is no library at $library" >&2
    exit 1
fi

mkdir -p -- "$out"
for file in "$here"/*.go "$here"/go.mod "$here"/freshet.h "$root"/LICENSE-*; do
    [[ $file == *_test.go ]] || cp -- "$file" "$out/"
done
# It lies beside the Go files, since `go mod vendor` copies no other folder.
cp -- "$library" "$out/libfreshet.so"
cat >"$out/link.go" <<'GO'
package freshet

// The loader looks beside the program, and then here.

// #cgo LDFLAGS: -L${SRCDIR} -lfreshet -Wl,-rpath,$ORIGIN -Wl,-rpath,${SRCDIR}
import "C"
GO
printf 'In your module, run: go mod edit -require freshet@v0.0.0 -replace %q\n' "freshet=$(cd -- "$out" && pwd)"
