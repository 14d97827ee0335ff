#!/usr/bin/env bash
# Installs the command outside the checkout, from the packaged crates and from a git URL, and has each
# run the README's walk-through. It takes what is committed, and needs psql and a free port 5433.
# Its arguments go to `cargo install`, as --debug may.
set -euo pipefail
checkout=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$work/target}
git clone -q "$checkout" "$work/clone"
cd "$work"

# The last line runs until it is stopped, and so does the server.
walk_through() {
    mkdir "$1/desk"
    cp -r clone/examples "$1/desk"
    {
        echo "trap 'kill \$(jobs -p); wait' EXIT"
        sed -n '/^freshet import/,/^freshet watch/p' clone/README.md |
            sed 's/^freshet watch/timeout --preserve-status 5 &/'
    } >"$1/desk/steps"
    (cd "$1/desk" && PATH="$work/$1/bin:$PATH" bash -e steps) | tee "$1/said"
    grep -q '^Imported 27004 rows into flights' "$1/said"
    grep -q '^DELETE 25$' "$1/said"
    grep -q '^Exported 16 rows to delays.parquet' "$1/said"
    grep -Eq '^ +EV +\| +4167 \| +23\.9$' "$1/said"
    echo "The walk-through works when installed from $1."
}

cargo package --manifest-path clone/Cargo.toml --workspace --no-verify \
    --exclude freshet-benches --exclude freshet-c --exclude freshet-tests --exclude freshet-workloads
mkdir unpacked
patches=()
for crate in "$CARGO_TARGET_DIR"/package/*.crate; do
    tar -xzf "$crate" -C unpacked
    name=$(basename "$crate" .crate)
    if [[ $name != freshet-cli-* ]]; then
        patches+=(--config "patch.crates-io.${name%-*}.path='$work/unpacked/$name'")
    fi
done
cargo install --path unpacked/freshet-cli-* --root crates "${patches[@]}" "$@"
walk_through crates

cargo install --locked --git "file://$work/clone" freshet-cli --root git "$@"
walk_through git
