// SPDX-License-Identifier: MPL-2.0

//! Thins and cuts the H.265 video of a file, and copies the rest.

fn main() -> std::process::ExitCode {
    hevcthin_tools::thin::main()
}
