// SPDX-License-Identifier: MPL-2.0

//! Writes access units as ranges of the input with new bytes in between, so that slice data is
//! never copied.

pub mod layout;
pub mod slice;
