// SPDX-License-Identifier: MPL-2.0

//! Says whether an H.265 file conforms, and what thinning would leave of it.

fn main() -> std::process::ExitCode {
    hevcthin_tools::check::main()
}
