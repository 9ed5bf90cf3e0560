#!/usr/bin/env bash
# The commands of the four guides, taken from the pages themselves and run side by side.
set -euo pipefail
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/bin"
ln -s "$DARKHOLE" "$work/bin/darkhole"
export PATH=$work/bin:$PATH

# The step before this one has built the tutorial's crate, and a Rust test runs its test. That build is not optimised,
# so it gets a small instrument and two seeds.
cargo() {
    [ "$1" = run ] || return 0
    local small=(--set 'instrument=File("../benches/instrument.ron")' --set 'dark_hole=Rectangle(x: (3, 5), y: (2, 3))' --set stop.iterations=2)
    [ "$3" != list ] || small=()
    local words=${*:3}
    read -ra words <<<"${words/--seeds 20/--seeds 2}"
    "$(dirname "$DARKHOLE")/my-darkhole" "${words[@]}" "${small[@]}"
}
export -f cargo

# Runs a page's `sh` blocks beside a copy of the examples. A `ron` block that begins `// NAME` is saved under that name.
follow() {
    local page=$PWD/$1 folder=$work/$(basename "$1" .md)
    mkdir "$folder"
    git ls-files -z examples | tar --null --files-from - -c | tar -x -C "$folder"
    cd "$folder/${2:-}"
    awk '/^```/ { language = substr($0, 4); file = language == "sh" ? "commands.sh" : ""; first = FNR + 1; next }
        language == "ron" && FNR == first && $1 == "//" { file = $2 }
        file { print >file }' "$page"
    bash -euxo pipefail commands.sh >log 2>&1 || { echo "$1 failed:" && cat log && return 1; }
}

guides=()
for page in docs/guides/*.md; do
    follow "$page" &
    guides+=($!)
done
follow docs/tutorial.md examples/outside-crate &
guides+=($!)
status=0
for guide in "${guides[@]}"; do
    wait "$guide" || status=1
done
exit $status
