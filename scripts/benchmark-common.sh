# shellcheck shell=bash
# SPDX-License-Identifier: MPL-2.0
# What the benchmarks share. It builds the plugin, and sets `work` to a folder for their streams.
scripts/install-packages.sh benchmark
cargo build --release --features cli

target=${CARGO_TARGET_DIR:-$PWD/target}
work=$target/benchmark
export GST_PLUGIN_PATH=$work/plugin
mkdir -p "$GST_PLUGIN_PATH"
# As meson builds it. In a folder of its own, so that the two builds do not outdate each other.
cargo rustc --release --lib --crate-type cdylib --target-dir "$work/build"
cp "$work/build/release/libgsthevcthin.so" "$GST_PLUGIN_PATH"

# Takes a title, then names and commands. Prints the best time of each, also as a multiple of the first.
# `measure=cpu` takes CPU time in place of the clock's, and `rounds` is how often each command runs.
# `prepare` is a command to run before each, outside its time.
compare() {
    echo "$1"
    shift
    local commands=()
    while (($# > 0)); do
        commands+=(--command-name "$1" "$2")
        shift 2
    done
    # Rounds take turns, so that a change in the machine's load hits all commands alike.
    for _ in $(seq "${rounds:-15}"); do
        hyperfine -N --ignore-failure --style none --runs 1 --prepare "${prepare:-true}" --export-csv "$work/round.csv" "${commands[@]}" 2>/dev/null
        tail -n +2 "$work/round.csv"
    done | awk -F, -v measure="${measure:-}" '
        measure == "cpu" { $2 = $5 + $6 }
        !($1 in best) { names[count++] = $1 }
        !($1 in best) || $2 < best[$1] { best[$1] = $2 }
        END {
            for (i = 0; i < count; i++)
                printf "  %-14s %7.3f s %7.2f\n", names[i], best[names[i]], best[names[i]] / best[names[0]]
        }'
}
