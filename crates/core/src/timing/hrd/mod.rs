// SPDX-License-Identifier: MPL-2.0

//! The times of the hypothetical reference decoder (Annex C), for writing them and for checking them.

pub mod removal;
pub mod timeline;
