#!/usr/bin/env bash
# Lints and tests the C and Go bindings.
#
#     bindings/test.sh [FOLDER]
#
# FOLDER holds libfreshet.so. Without it, the debug library is built.
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"
if [ $# -eq 0 ]; then
    (cd "$here/.." && cargo build --lib)
fi
library="$(cd "${1:-${CARGO_TARGET_DIR:-$here/../target}/debug}" && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

export CC=gcc CXX=g++ CGO_ENABLED=1 GOTOOLCHAIN=local GOPROXY=off GOFLAGS=-buildvcs=false
if ! [[ $(go env GOVERSION 2>/dev/null) =~ ^go1\.([0-9]+) && ${BASH_REMATCH[1]} -ge 24 ]]; then
    if ! command -v micromamba >/dev/null; then
        echo "the Go tests need Go 1.24 or later, or micromamba to install it" >&2
        exit 1
    fi
    micromamba create -q -y -p "$scratch/go" -c conda-forge go-nocgo=1.24
    PATH="$scratch/go/bin:$PATH"
fi

echo "== C"
warnings=(-Wall -Wextra -Wpedantic -Werror)
$CXX "${warnings[@]}" -fsyntax-only -x c++ "$here/c/include/freshet.h"
for source in examples/stock tests/calls; do
    program="$scratch/${source#*/}"
    $CC -std=c99 "${warnings[@]}" -g -fsanitize=leak -pthread -I"$here/c/include" "$here/c/$source.c" \
        -L"$library" -Wl,-rpath,"$library" -lfreshet -o "$program"
    "$program"
done
if "$scratch/calls" leak 2>"$scratch/leak.txt" || ! grep -q 'detected memory leaks' "$scratch/leak.txt"; then
    echo "the leak checker missed a leak" >&2
    exit 1
fi

echo "== Go"
cd "$here/go"
diff <(gofmt -d .) /dev/null
go_linked() { CGO_LDFLAGS="-L$library -Wl,-rpath,$library" go "$@"; }
go_linked vet -race ./...
go_linked test -race -count=1 ./...

echo "== Go, packaged"
package="$scratch/a package"
advice="$(./package.sh "$package" "$library/libfreshet.so")"
mkdir "$scratch/user"
cd "$scratch/user"
cp "$here/go/example/main.go" .
go mod init user
eval "${advice#*run: }"
unset LIBRARY_PATH LD_LIBRARY_PATH
go build
./user
# A program that has left its package behind finds the library beside itself.
mv "$package/libfreshet.so" .
./user
