// SPDX-License-Identifier: MPL-2.0

//! Runs the core without a pipeline, for tests with many cases.

use super::judges::Panel;
use super::nals;
use super::streams::Stream;
use hevcthin_core::host::{BlockDetails, Consumers, HostThinner};
use hevcthin_core::*;

pub const SECOND: u64 = 1_000_000_000;

pub fn config(change: impl FnOnce(&mut Config)) -> Config {
    let mut config = Config::default();
    change(&mut config);
    config
}

pub fn controls(change: impl FnOnce(&mut Controls)) -> Controls {
    let mut controls = Controls::default();
    change(&mut controls);
    controls
}

pub fn dropping(aus: impl ToString) -> Controls {
    controls(|c| c.drop_aus = aus.to_string().parse().unwrap())
}

#[derive(Debug, Clone)]
pub struct Kept {
    pub au: u64,
    pub pts: u64,
    pub dts: u64,
    pub is_shown: bool,
    pub is_repeat: bool,
    /// How many blocks had been pushed when this unit came out.
    pub pushed: usize,
    pub bytes: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Thinned {
    pub units: Vec<Kept>,
    pub bytes: Vec<u8>,
    pub reports: Vec<Report>,
    pub summary: Summary,
    pub panel: Panel,
    pub most_held: u64,
    pub pushed: usize,
}

impl Thinned {
    pub fn kept(&self) -> Vec<u64> {
        self.units.iter().map(|unit| unit.au).collect()
    }

    pub fn shown(&self) -> Vec<u64> {
        self.units.iter().filter(|unit| unit.is_shown).map(|unit| unit.au).collect()
    }

    pub fn violations(&self) -> Vec<&Violation> {
        self.reports
            .iter()
            .filter_map(|report| if let Report::Violation(v) = report { Some(v) } else { None })
            .collect()
    }

    /// The rules of one check that are broken, with the access units they are charged to.
    pub fn broken(&self, check: Check) -> Vec<(Rule, u64)> {
        self.violations().into_iter().filter(|v| v.check == check).map(|v| (v.rule, v.au)).collect()
    }

    pub fn warnings(&self) -> Vec<Warning> {
        self.reports
            .iter()
            .filter_map(|report| if let Report::Warning(w) = report { Some(*w) } else { None })
            .collect()
    }

    pub fn hrd_states(&self) -> Vec<HrdState> {
        self.reports
            .iter()
            .filter_map(|report| if let Report::Hrd(state) = report { Some(*state) } else { None })
            .collect()
    }

    pub fn switches(&self) -> Vec<Switch> {
        self.reports
            .iter()
            .filter_map(|report| if let Report::Switch(s) = report { Some(*s) } else { None })
            .collect()
    }

    pub fn tile_sets(&self) -> Vec<TileSetUsage> {
        self.reports
            .iter()
            .filter_map(|report| if let Report::TileSet(set) = report { Some(*set) } else { None })
            .collect()
    }

    /// The promise, as FFmpeg sees it, and output order conformance.
    #[track_caller]
    pub fn assert_decodes(&self, source: &Stream, what: &str) {
        let skipped = source.skipped();
        let count = self.units.iter().filter(|unit| !skipped.contains(&unit.au)).count();
        self.panel.assert_promise(
            &source.path,
            &self.parts(source),
            count,
            &format!("{source:?}, {what}"),
        );
        self.assert_in_order(source, what);
    }

    /// The output, cut behind each sequence that left whole with its end. There FFmpeg discards
    /// the pictures that still wait, as it does in the source, unless the decoding stops.
    fn parts(&self, source: &Stream) -> Vec<&[u8]> {
        let mut parts = Vec::new();
        let mut rest = &self.bytes[..];
        let mut kept = self.units.iter().peekable();
        let mut part_size = 0;
        let mut is_sequence_whole = true;
        for (au, bytes) in (0..).zip(source.access_units()) {
            match kept.next_if(|unit| unit.au == au) {
                Some(unit) => part_size += unit.bytes.len(),
                None => is_sequence_whole = false,
            }
            if nals::split(bytes).into_iter().any(nals::is_end) {
                if is_sequence_whole {
                    parts.extend(rest.split_off(..part_size));
                    part_size = 0;
                }
                is_sequence_whole = true;
            }
        }
        parts.push(rest);
        parts
    }

    /// Output order conformance, both inline and on a second reading of the written bytes.
    #[track_caller]
    pub fn assert_in_order(&self, source: &Stream, what: &str) {
        let again = (!self.bytes.is_empty()).then(|| check(&self.bytes));
        for run in [self].into_iter().chain(&again) {
            let mut broken = run.broken(Check::OutputOrder);
            // This stream has a picture larger than its CPB on purpose.
            if source.name == "timing-underflow" {
                broken.retain(|&(rule, _)| rule != Rule::AuExceedsCpb);
            }
            assert_eq!(broken, [], "{source:?}, {what}");
        }
    }

    pub fn collect(&mut self, thinner: &mut Thinner<&[u8]>) -> Result<(), Error> {
        while let Some(output) = thinner.poll()? {
            match output {
                Output::Unit(unit) if unit.is_kept() => {
                    let bytes: Vec<u8> =
                        unit.pieces().flat_map(|piece| piece.bytes()).copied().collect();
                    self.bytes.extend(&bytes);
                    if let Some(au) = unit.index() {
                        self.units.push(Kept {
                            au,
                            pts: unit.pts().unwrap_or(0),
                            dts: unit.dts().unwrap_or(0),
                            is_shown: unit.is_shown(),
                            is_repeat: unit.is_repeat(),
                            pushed: self.pushed,
                            bytes,
                        });
                    }
                }
                Output::Report(report) => self.reports.push(report),
                _ => {}
            }
        }
        Ok(())
    }
}

/// One run of the core.
pub struct Feed<'a> {
    pub blocks: Vec<(&'a [u8], BlockInfo)>,
    pub config: Config,
    pub frame_rate: Option<FrameRate>,
    /// Controls, each with the block from which on they hold.
    pub changes: Vec<(usize, Controls)>,
    /// The blocks before which a snapshot is asked for.
    pub snapshots: Vec<usize>,
    /// The blocks that are marked as spliced.
    pub splices: Vec<usize>,
    pub consumers: Consumers,
    /// Whether the controls are promised not to change, as in the command.
    pub is_fixed: bool,
}

impl<'a> Feed<'a> {
    pub fn raw(bytes: &'a [u8], block_size: usize) -> Self {
        let blocks = bytes.chunks(block_size).map(|block| (block, BlockInfo::default())).collect();
        Self {
            blocks,
            config: Config::default(),
            frame_rate: None,
            changes: Vec::new(),
            snapshots: Vec::new(),
            splices: Vec::new(),
            consumers: Consumers::default(),
            is_fixed: false,
        }
    }

    /// A block for each access unit, at 30 fps.
    pub fn aligned<T: AsRef<[u8]> + ?Sized + 'a>(units: impl IntoIterator<Item = &'a T>) -> Self {
        let mut info = BlockInfo::default();
        info.ends_access_unit = true;
        let blocks = units.into_iter().map(|unit| (unit.as_ref(), info)).collect();
        Self { blocks, ..Self::raw(&[], 1) }.fps(30, 1)
    }

    pub fn of(stream: &'a Stream) -> Self {
        Self::aligned(stream.access_units())
    }

    pub fn fps(self, numer: u32, denom: u32) -> Self {
        Self { frame_rate: FrameRate::new(numer, denom), ..self }
    }

    /// Gives each block a time, for a stream without reordering.
    pub fn stamped(mut self, time: impl Fn(u64) -> Option<u64>) -> Self {
        for (at, (_, info)) in (0..).zip(&mut self.blocks) {
            info.pts = time(at);
            info.dts = time(at);
        }
        self
    }

    /// Gives each block the times that the core would derive, as a demuxer does.
    pub fn demuxed(mut self) -> Self {
        let units = self.run().units;
        assert_eq!(units.len(), self.blocks.len());
        for ((_, info), unit) in self.blocks.iter_mut().zip(units) {
            info.pts = Some(unit.pts);
            info.dts = Some(unit.dts);
        }
        self
    }

    pub fn config(self, change: impl FnOnce(&mut Config)) -> Self {
        Self { config: config(change), ..self }
    }

    /// As in front of an `mp4mux` that takes sound too.
    pub fn recorded(self) -> Self {
        Self {
            consumers: Consumers { recorder: true, interleaves: true, ..Consumers::default() },
            ..self
        }
    }

    /// As in front of a decoder.
    pub fn watched(self) -> Self {
        Self { consumers: Consumers { decoder: true, ..Consumers::default() }, ..self }
    }

    pub fn from(mut self, block: usize, controls: Controls) -> Self {
        self.changes.push((block, controls));
        self
    }

    /// Each change holds from a place on, where 0 is the start and 1 the end.
    pub fn changing(mut self, changes: Vec<(f64, Controls)>) -> Self {
        let count = self.blocks.len() as f64;
        for (place, controls) in changes {
            self.changes.push(((place * count) as usize, controls));
        }
        self
    }

    pub fn with(self, change: impl FnOnce(&mut Controls)) -> Self {
        self.from(0, controls(change))
    }

    pub fn keeping_timing(self) -> Self {
        self.config(|config| config.timing_info = hevcthin_core::TimingInfo::Keep)
    }

    pub fn try_run(&self) -> Result<Thinned, Error> {
        let mut thinner = Thinner::new(&self.config);
        let mut thinned = Thinned::default();
        let mut format = Format::default();
        format.frame_rate = self.frame_rate;
        if self.is_fixed {
            thinner.fix_controls(false);
        }
        thinner.set_format(&format)?;
        thinner.set_consumers(self.consumers);
        for (at, &(block, info)) in self.blocks.iter().enumerate() {
            for (_, controls) in self.changes.iter().filter(|(from, _)| *from == at) {
                thinner.set_controls(controls.clone());
            }
            if self.snapshots.contains(&at) {
                thinner.snapshot();
            }
            let spliced = self.splices.contains(&at);
            thinner.push_detailed(block, BlockDetails { spliced, ..info.into() });
            thinned.pushed += 1;
            thinned.collect(&mut thinner)?;
            if self.config.backlog > 0 {
                thinned.most_held = thinned.most_held.max(thinner.summary().aus_held);
            }
        }
        thinner.finish();
        thinned.collect(&mut thinner)?;
        let panel =
            if self.config.inspect == Inspect::NalHeaders { Panel::SystemOnly } else { Panel::All };
        Ok(Thinned { summary: thinner.summary(), panel, ..thinned })
    }

    pub fn run(&self) -> Thinned {
        self.try_run().unwrap()
    }
}

/// A fresh reading of a raw stream, with the state of the HRD.
pub fn check(bytes: &[u8]) -> Thinned {
    Feed::raw(bytes, 1 << 16).with(|c| c.post_hrd = true).run()
}

pub fn frame_time(au: u64) -> u64 {
    au * SECOND / 30
}
