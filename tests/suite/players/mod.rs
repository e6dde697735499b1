// SPDX-License-Identifier: MPL-2.0

//! Real players judge the files of `hevcthin IN OUT`, by the numbers on their pictures.

mod firefox;
mod gstreamer;
mod headers;
mod mpv;
mod numbered;
mod outputs;
