// SPDX-License-Identifier: MPL-2.0

//! The warnings of a run. Each is printed once.

use crate::{Outcome, say};
use ffmpeg_next::media::Type;

/// Which losses end the run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tolerance {
    /// `--strict`
    Nothing,
    /// Tags and data may be lost, but no video, sound or subtitles.
    Metadata,
    /// `--allow-loss`
    Tracks,
}

pub struct Notes {
    pub tolerance: Tolerance,
    pub printed: Vec<String>,
}

impl Notes {
    pub fn warn(&mut self, warning: &str) {
        if !self.printed.iter().any(|printed| printed == warning) {
            // Names and tags from the file must not steer the terminal.
            say(format!("hevcthin: warning: {}", warning.replace(char::is_control, "?")));
            self.printed.push(warning.into());
        }
    }

    /// Warns of something of the input that the output lacks.
    pub fn lose(&mut self, loss: &str) -> Outcome<()> {
        self.warn(loss);
        if self.tolerance == Tolerance::Nothing {
            return Err("--strict allows no loss".into());
        }
        Ok(())
    }

    /// For a track of this `medium` that the output lacks, in whole or from some point on.
    pub fn lose_track(&mut self, loss: &str, medium: Type) -> Outcome<()> {
        let is_essential = matches!(medium, Type::Video | Type::Audio | Type::Subtitle);
        if !is_essential || self.tolerance == Tolerance::Tracks {
            return self.lose(loss);
        }
        let without_sound = if medium == Type::Audio { "--no-audio or " } else { "" };
        let loss = loss.replace(char::is_control, "?");
        Err(format!("{loss}. To go on without it, add {without_sound}--allow-loss"))
    }
}
